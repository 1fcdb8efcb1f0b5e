"""The radio: devices, channels, links and the encoding of uploads."""

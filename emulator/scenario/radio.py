"""The keys of `[network]`, `[device]` and `[channel]`."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from funemu.data.limits import MAX_ROWS, MAX_USERS
from funemu.emulator.scenario import fields as f
from funemu.emulator.scenario.fields import Section, key, one_of
from funemu.models.radio.channel import ERRORS

_Cycles = Annotated[f.Real, Field(ge=1e-3, le=1e15)]


class NetworkKeys(Section):
    users: f.Whole = key(21, 'K, leavers included; their ids are "0", "1", …', ge=2, le=MAX_USERS)
    area: f.Length = key("500 m", "The side of the square around the base station")
    bandwidth: f.Bandwidth = key("20 MHz", "B, shared by all uploads")
    noise_density: f.NoiseDensity = key("-174 dBm/Hz", "N₀")
    upload_size: Annotated[float | Literal["model"], f.parsed("bits", "model"), f.written("bits")] = key(
        "28.1 kbit", 's, or "model" for the number of weights times bits_per_weight'
    )
    bits_per_weight: f.Whole = key(32, 'For upload_size = "model"', ge=1, le=4096)
    csi_error: f.Real = key(
        0.1, "The error bound that the plan guards against, as a share of the amplitude", ge=0, lt=1
    )
    devices: f.Text | None = key(None, "A device table, instead of drawing the devices", examples=["devices.csv"])

    @field_validator("upload_size")
    @classmethod
    def _some_bits(cls, size: float | str) -> float | str:
        if isinstance(size, float) and not 1 <= size <= 1e15:
            raise ValueError(f"must be from 1 to 1e15 bits, not {size:g}")
        return size


class DeviceKeys(Section):
    samples: f.Whole = key(500, "D, the rows that each user holds", ge=1, le=MAX_ROWS)
    cycles_per_sample: Annotated[tuple[_Cycles, ...], f.Listed] = key(
        [1e4, 3e4], "C: a range to draw from, or one number"
    )
    max_power: f.Power = key("20 dBm", "The most transmit power")
    max_frequency: f.Frequency = key("2.5 GHz", "The most CPU frequency")
    energy_budget: f.Energy = key("80 J", "What each device may spend on unlearning")
    capacitance: f.Real = key(1e-28, "κ: a cycle at frequency f costs κf² joules", ge=0, le=1e-10)

    @field_validator("cycles_per_sample")
    @classmethod
    def _a_range(cls, ends: tuple[float, ...]) -> tuple[float, ...]:
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise ValueError("needs one number, or [low, high]")
        return ends


class ChannelKeys(Section):
    error: Annotated[str, one_of(ERRORS)] = key(
        "uniform", 'The true error of each attempt: "none", "worst", "uniform", "gaussian"'
    )
    error_size: f.Real | None = key(
        None, "Its true size; each device's csi_error by default", ge=0, lt=1, examples=[0.2]
    )
    link: Annotated[str, one_of(("fixed-rate", "adaptive"))] = key(
        "fixed-rate", '"fixed-rate" sends again after an outage; "adaptive" takes as long as the true rate needs'
    )
    max_retries: f.Whole = key(64, "For one upload; past them the run ends", ge=0, le=100_000)
    coherence_time: Annotated[f.Time, Field(gt=0)] | None = key(
        None, "Turns on fading, whose correlation falls to 1/e in this time", examples=["0.5 s"]
    )
    rician_k: f.Real = key(10.0, "The fading's direct power over its scattered power; 0 is Rayleigh", ge=0, le=1e12)

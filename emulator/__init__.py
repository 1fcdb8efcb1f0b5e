"""What happens in time: scenario, base station, devices, uplink, trace, and one run end to end."""

from funemu.emulator.exports import on_first_use

__all__, __getattr__ = on_first_use(
    __name__,
    {
        "emulator.loading": ("read_scenario", "change"),
        "emulator.pipeline": ("plan", "run"),
        "data.errors": ("InputError",),
        "models.errors": ("ParameterError", "InfeasibleError"),
        "models.network": ("Allocation",),
        "models.allocation.schemes": ("SCHEMES", "Scheme"),
        "models.learning.methods": ("METHODS", "Method"),
        "models.learning.model": ("MODELS", "torch_model"),
    },
)

"""Every scenario key, with its default, range and meaning. Values are held in SI units."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from funemu.data.limits import MAX_ROUNDS, MAX_ROWS, MAX_USERS
from funemu.data.partition import PARTITIONS
from funemu.emulator import fields as f
from funemu.emulator.fields import Section, key, one_of
from funemu.models.allocation.schemes import SCHEMES, SOLVERS
from funemu.models.channel import ERRORS
from funemu.models.laws import LAWS
from funemu.models.learning.methods import METHODS
from funemu.models.learning.model import MODELS

_Cycles = Annotated[f.Real, Field(ge=1e-3, le=1e15)]
_Commas = BeforeValidator(lambda value: value.split(",") if isinstance(value, str) else value)


class DataKeys(Section):
    source: f.Text = key("synthetic", '"synthetic", "blogfeedback", the path of its zip or folder, or of a table')
    partition: Annotated[str, one_of(PARTITIONS)] = key("iid", '"iid", "target" (sorted by target) or "blog"')
    preprocess: Annotated[str, one_of(("standard", "none"))] = key("standard", '"standard" or "none"')
    target: f.Text | None = key(None, "A table's target column; the last by default", examples=["y"])
    user_column: f.Text | None = key(None, "A table's owner column, which gives the users", examples=["user"])
    test: f.Text | None = key(None, "A second table, of test rows", examples=["test.csv"])
    encoding: f.Text | None = key(None, "The tables' encoding; detected by default", examples=["cp1250"])
    decimal: Literal[".", ","] | None = key(None, "The tables' decimal mark; detected by default", examples=[","])
    threshold: f.Real = key(0.0, "A classifier's label is 1 where the target is above this")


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


class LearningKeys(Section):
    model: Annotated[str, one_of(MODELS)] = key("ridge", '"ridge", "logistic" or "mlp"')
    hidden: f.Whole = key(16, "The MLP's hidden units", ge=1, le=1024)
    ridge: f.Real = key(2.0, "The loss has (ridge/2)‖w‖² added", ge=0, le=1e12)
    step_size: f.Real = key(0.1, "δ, of the local gradient steps; below 2/L", ge=1e-30)
    xi: f.Real = key(0.1, "ξ, the weight of the global gradient in the local problem", ge=1e-12, le=1e6)
    accuracy: f.Real = key(1e-3, "ε₀, the relative gap at which training and unlearning stop", ge=1e-24, lt=1)
    alpha: f.Real | None = key(None, "α, the least norm ratio assumed; min(1, β) by default", ge=1e-12, examples=[0.8])
    beta: f.Real = key(1.0, "β, the largest norm ratio assumed", ge=1e-12, le=1e12)
    eta: f.Real | None = key(None, "η, the local accuracy; optimised when absent", gt=0, lt=1, examples=[0.5])
    smoothness: f.Real | None = key(None, "L; measured unless both L and γ are given", gt=0, le=1e30, examples=[4.0])
    strong_convexity: f.Real | None = key(None, "γ", ge=1e-30, examples=[2.0])
    max_rounds: f.Whole = key(20_000, "Training, and each method, gives up after this many", ge=1, le=MAX_ROUNDS)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.alpha and self.alpha > self.beta:
            raise ValueError(f"alpha = {self.alpha:g} is above beta = {self.beta:g}")
        if self.smoothness and self.strong_convexity and self.strong_convexity > self.smoothness:
            raise ValueError(f"strong_convexity = {self.strong_convexity:g} is above smoothness = {self.smoothness:g}")
        return self


class PlanKeys(Section):
    scheme: Annotated[str, one_of(SCHEMES)] = key(
        "proposed", '"proposed", "equal-bandwidth", "fixed-accuracy" or "retrain"'
    )
    model: Annotated[str, one_of(("paper", "measured"))] = key(
        "paper", '"paper", or "measured": plan for the real protocol and the first method'
    )
    law: Annotated[str, one_of(LAWS)] = key("printed", 'The round count J: "printed", "mended" or "tight"')
    solver: Annotated[str, one_of(SOLVERS)] = key("fast", '"fast", or "printed" for Algorithms 2 to 5 (slow)')
    steps: f.Whole | None = key(None, "Fixes the measured plan's local steps", ge=1, le=100_000, examples=[4])
    energy_reserve: f.Real = key(
        0.1, "The measured plan budgets for at least this share of rounds beyond its forecast", ge=0, le=100
    )
    replan_every: f.Whole = key(0, "Rounds between new channel estimates and allocations; 0 plans once", ge=0)


class Request(Section):
    user: f.Text
    at: f.Time


class UnlearningKeys(Section):
    leavers: Annotated[tuple[f.Text, ...], f.Listed] | None = key(
        None, "The ids that ask at time 0; the first user by default", min_length=1, examples=[["0"]]
    )
    methods: Annotated[tuple[Annotated[str, one_of(METHODS)], ...], _Commas] = key(
        ["fun", "retrain"], 'Any of "fun", "retrain", "fun-summed" and "warm-start"', min_length=1
    )
    interval: f.Whole = key(1, "Δi, the rounds between stored norms", ge=1, le=MAX_ROUNDS)
    stop: Annotated[str, one_of(("gap", "gradient"))] = key(
        "gap", '"gap" (an observer knows F*) or "gradient" (the base station decides alone)'
    )
    requests: Annotated[tuple[Request, ...], f.Listed] = key(
        [], "Later requests, timed from the first", examples=[[{"user": "3", "at": "0.2 s"}]]
    )
    serve: Annotated[str, one_of(("at-once", "batch"))] = key(
        "at-once", '"at-once" starts again at each request; "batch" lets the work in hand finish'
    )
    batch_window: f.Time = key("0 s", "How long a batch gathers requests after its first")

    @field_validator("leavers", "methods")
    @classmethod
    def _no_repeats(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names and len(set(names)) < len(names):
            raise ValueError(f"{next(name for name in names if names.count(name) > 1)!r} is listed twice")
        return names


class Fault(Section):
    user: f.Text
    at: f.Time | None = None
    until: f.Time | None = None
    battery: f.Energy | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.at is None and (self.battery is None or self.until is not None):
            raise ValueError("a fault needs `at` (and `until`, if the device returns) or `battery`")
        if self.at is not None and self.until is not None and self.until <= self.at:
            raise ValueError("`until` must be after `at`")
        return self


class EmulationKeys(Section):
    accounting: Annotated[str, one_of(("paper", "protocol"))] = key(
        "paper", '"paper" (one upload a round) or "protocol" (Algorithm 1 as written), which a measured plan implies'
    )
    downlink_time: f.Time = key("0 s", "The broadcast before each upload")
    station_time: f.Time = key("0 s", "The base station's work after each upload")
    faults: Annotated[tuple[Fault, ...], f.Listed] = key(
        [],
        "Devices that drop out, or whose battery empties",
        examples=[[{"user": "5", "at": "0.1 s", "until": "0.3 s"}, {"user": "7", "battery": "0.05 J"}]],
    )
    stop_at_budget: bool = key(False, "Whether a device falls silent once its energy budget is spent")
    policy: Annotated[str, one_of(("wait", "go-on"))] = key(
        "wait", 'At the deadline: "wait", or "go-on" without the late'
    )
    deadline: Annotated[f.Time, Field(gt=0)] | None = key(
        None, "For a round; three planned rounds by default", examples=["50 ms"]
    )
    patience: f.Whole = key(
        3, "Under go-on, a device is given up after missing this many rounds in a row", ge=1, le=10_000
    )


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


class AuditKeys(Section):
    trigger: bool = key(False, "Plant a trigger: a new column that is 1 in the leavers' rows alone")
    trigger_shift: f.Real = key(4.0, "How far their targets move, in standard deviations of the others'", gt=0, le=1e6)
    tolerance: f.Real = key(
        0.05, "Forgotten means within this share of the way from retrained to untouched", gt=0, lt=1
    )


class StudyKeys(Section):
    over: dict[str, Annotated[tuple[Any, ...], Field(min_length=1), f.Listed]] = key(
        {}, "The values that a study takes for each key", examples=[{"network.bandwidth": ["5 MHz", "20 MHz"]}]
    )
    emulate: bool = key(False, "Whether a sweep emulates each point, or only plans it")


class Scenario(Section):
    seed: f.Whole = key(0, "The root of all randomness", ge=0, lt=2**63)
    draw: f.Whole = key(0, "Which draw of the network, partition and channel; studies count up from it", ge=0, lt=2**31)
    data: DataKeys = DataKeys()
    network: NetworkKeys = NetworkKeys()
    device: DeviceKeys = DeviceKeys()
    learning: LearningKeys = LearningKeys()
    plan: PlanKeys = PlanKeys()
    unlearning: UnlearningKeys = UnlearningKeys()
    emulation: EmulationKeys = EmulationKeys()
    channel: ChannelKeys = ChannelKeys()
    audit: AuditKeys = AuditKeys()
    study: StudyKeys = StudyKeys()

    @property
    def accounting(self) -> str:
        return "protocol" if self.plan.model == "measured" else self.emulation.accounting

    def at_draw(self, offset: int) -> Self:
        return self.model_copy(update={"draw": self.draw + offset})

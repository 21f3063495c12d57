"""What can be made to go wrong with a virtual instrument."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hil.parsing.toml import Strict

Kind = Literal[
    "late-reply",  # the message named by `on` is answered only with the next one
    "rejected",  # it is refused with an error
    "ignored",  # it is dropped silently
    "slow",  # it takes `after_s`
    "cut-cable",  # the control link is cut
    "cut-signal",  # every output's lead is cut
    "reboot",  # connections and settings are lost
    "no-pps",  # that input is lost
    "no-10mhz",
    "no-gnss",  # of a lab clock
]
ON_A_COMMAND = ("late-reply", "rejected", "ignored", "slow")


class Fault(Strict):
    """It strikes `after_s` after the `occurrence`-th message that holds `on`, or after power-on."""

    kind: Kind
    on: str | None = Field(default=None, min_length=1)
    occurrence: int = Field(default=1, ge=1)
    after_s: float = Field(default=0.0, ge=0, le=1e6)

    @model_validator(mode="after")
    def _names_its_command(self) -> Self:
        if self.kind in ON_A_COMMAND and self.on is None:
            raise ValueError(f"a {self.kind!r} fault needs `on`, a part of the command that it strikes")
        return self

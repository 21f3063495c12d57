"""All that a campaign's report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass

from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.observation import Observation
from hil.procedures.compliance.recorded import RecordingAccount
from hil.procedures.compliance.stream import Audited, frame_account


@dataclass(frozen=True)
class Replay:
    """A point of an exported campaign that must be played again."""

    file: str
    test: str
    point: str
    reason: str


@dataclass(frozen=True)
class Evidence:
    campaign: Campaign
    observations: Sequence[Observation]
    exchanges: str = ""
    notes: Sequence[str] = ()
    replays: Sequence[Replay] = ()
    ideal_player: bool = False
    played_files: Sequence[Audited] = ()
    recordings: Sequence[RecordingAccount] = ()
    unconfirmed: Sequence[Audited] = ()

    @property
    def audits(self) -> Sequence[Audited]:
        """Between them they hold every frame that counts."""
        if self.campaign.playlist is not None:
            return self.played_files
        return [*map(Audited.of_point, self.observations), *self.unconfirmed]

    @property
    def frames(self) -> dict[str, int]:
        received = audited = sum(each.audit.frames for each in self.audits)
        if self.campaign.playlist is not None:
            received = sum(each.frames for each in self.recordings)
            audited = sum(each.audited for each in self.recordings)
        compared = sum(len(seen.time_s) for seen in self.observations)
        return frame_account(self.audits, received, audited, min(compared, audited))

    @property
    def device(self) -> dict[str, str]:
        return {**self.campaign.setup.device, **(self.observations[0].identity if self.observations else {})}

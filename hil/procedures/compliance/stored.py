"""A campaign on disk, judged from its raw frames."""

from collections.abc import Sequence
from pathlib import Path

from hil.errors import InputError
from hil.parsing.options import ReadOptions
from hil.procedures.compliance.evidence import Evidence
from hil.procedures.compliance.limits import load_limits
from hil.procedures.compliance.playback import PlayedCampaign
from hil.procedures.compliance.report import campaign_result
from hil.procedures.compliance.session import stored_evidence, stored_observations
from hil.procedures.compliance.store import Store
from hil.results.result import Result


def judge_campaign(
    folder: str | Path,
    limits: str | Path | None = None,
    *,
    recordings: str | Path | Sequence[str | Path] = (),
    ideal_player: bool = False,
    options: ReadOptions | None = None,
) -> Result:
    """Judge a stored campaign from its raw frames, or an exported one from recordings of its playing.

    Args:
        folder: Where `qualify` stored the campaign, as its `out`, or where `export_campaign` wrote it.
        limits: A lab's limits file, which may only tighten the standard's. By default, the standard's.
        recordings: Files of what the PMU reported while exported files were played. The points found
            in them are added to the folder, beside those of earlier recordings.
        ideal_player: Take the player as faultless, in place of the figures in the folder's player.toml.
        options: How to read what a recording does not say about itself.

    Returns:
        The same kind of result as `qualify` gives. A test with points still to measure cannot pass.
        For an exported campaign, `replay` in its data lists those points.

    Raises:
        InputError: The folder holds no readable campaign, a file is wrong, or a recording is of another
            device, rate or nominal frequency.
    """
    store, given = Store(folder), [recordings] if isinstance(recordings, str | Path) else list(recordings)
    campaign = store.campaign()
    judged_by = load_limits(campaign.mode, limits, campaign.edition)
    if campaign.playlist is None and (given or ideal_player):
        raise InputError(f"{folder}: was measured, not exported, so it has no player and takes no recording")
    if not given:
        return campaign_result(load_evidence(folder, ideal_player), judged_by)
    played = PlayedCampaign(store, campaign, ideal_player)
    played.add(given, options)
    return campaign_result(played.evidence(), judged_by)


def load_evidence(folder: str | Path, ideal_player: bool) -> Evidence:
    """Raises InputError if the folder holds no readable campaign."""
    store = Store(folder)
    campaign = store.campaign()
    if campaign.playlist is not None:
        return PlayedCampaign(store, campaign, ideal_player).evidence()
    return stored_evidence(store, campaign, list(stored_observations(store, campaign).values()))

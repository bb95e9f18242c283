"""The layout of the folder of a campaign, which trains and compares several methods."""

from pathlib import Path

CAMPAIGN_MARKER = "campaign.json"
SEARCH_FOLDER = "search"  # the sweep over learning rates


def is_campaign(folder: Path) -> bool:
    """Return whether a campaign has been started in a folder."""
    return (folder / CAMPAIGN_MARKER).exists()


def campaign_stage_folders(out: Path) -> list[Path]:
    """List the folders that a campaign's stages may have, in the order in which they run."""
    runs, evaluations = sorted(out.glob("runs/*")), sorted(out.glob("evals/*"))
    return [out / "store", *runs, out / SEARCH_FOLDER, *evaluations, out / "comparison"]

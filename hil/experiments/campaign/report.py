"""One self-contained HTML page, with its figures also saved as PDF."""

import base64
from collections.abc import Sequence
from pathlib import Path

from drivers.support.files import write_atomically
from drivers.support.templating import render
from hil import __version__
from hil.experiments.campaign import figures
from hil.experiments.campaign.plan import Campaign
from hil.experiments.campaign.results import Row
from hil.experiments.campaign.summary import WRONG_DEG, summarise
from hil.views.canvas import image_bytes, save


def write_report(path: Path, campaign: Campaign, rows: Sequence[Row]) -> None:
    summaries = summarise(rows)
    drawn = {}
    if any(summary.judged for summary in summaries):
        drawn["bound"] = figures.error_against_bound(summaries)
        drawn["distribution"] = figures.error_distributions(summaries)
        drawn["truth"] = figures.estimate_against_truth(summaries)
    if any(summary.measured for summary in summaries):
        drawn["sets"] = figures.sets_used(summaries, campaign.rig.grid)
        drawn["timing"] = figures.timing(summaries)
    for name, figure in drawn.items():
        save(figure, path.parent / "figures" / f"{name}.pdf")
    radio = campaign.rig.settings.radio
    page = render(
        "hil.experiments.campaign",
        "report.html.j2",
        campaign=campaign,
        simulated=campaign.settings.backend != "recordings"
        and radio is not None
        and radio.driver == "mock",
        summaries=summaries,
        flags=sorted({flag for summary in summaries for flag in summary.flags}),
        images={
            name: base64.b64encode(image_bytes(figure, "png")).decode()
            for name, figure in drawn.items()
        },
        wrong_deg=WRONG_DEG,
        version=__version__,
    )
    write_atomically(path, page)

"""One self-contained HTML page, with its figures also saved as PDF."""

import base64
from collections.abc import Sequence
from pathlib import Path

from drivers.support.files import write_atomically
from drivers.support.templating import render
from hil import __version__
from hil.experiments.campaign import figures
from hil.experiments.campaign.curves import error_curves, numeric_axes
from hil.experiments.campaign.plan import Campaign
from hil.experiments.campaign.results import Row
from hil.experiments.campaign.summary import WRONG_DEG, angle_name, label_of, summarise, varying
from hil.views.canvas import image_bytes, save

_METHODS = {
    "paper": "Theorem 1's preliminary set, then the greedy set for its azimuth",
    "greedy": "a preliminary set with low false peaks, then the greedy set for its azimuth",
    "optimal": "a preliminary set with low false peaks, then the set with the least bound",
    "efficient": "a preliminary stage that stops early, then the best set with weighted dwells",
    "random": "a preliminary set with low false peaks, then greedy from a random start",
    "robust": "a preliminary set with low false peaks, then a set chosen against reflections",
    "expected": "one fixed set, with the least bound over all azimuths",
    "scan": "every element in turn",
}


def write_report(path: Path, campaign: Campaign, rows: Sequence[Row], fresh_noise: bool) -> None:
    summaries = summarise(rows)
    drawn, axes = {}, numeric_axes(summaries)
    if any(summary.judged for summary in summaries):
        for number, axis in enumerate(axes, start=1):
            is_shared = campaign.settings.backend != "hardware" and not (
                fresh_noise and axis == "mock.snr_db"
            )
            drawn["bound" if number == 1 else f"bound{number}"] = error_curves(
                summaries, axis, is_shared
            )
        if not axes:
            drawn["bound"] = figures.error_against_bound(summaries)
        if len({trial.scene for trial in campaign.trials}) > 1:
            drawn["direction"] = figures.error_against_direction(summaries)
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
        axes=axes,
        angle=angle_name(summaries),
        varied=varying(summaries),
        fixed=[name for name in summaries[0].point if name not in [*varying(summaries), "pilot"]],
        swept=list(campaign.settings.sweep.rig_axes),
        label_of=label_of,
        methods={own.variant.method: _METHODS[own.variant.method] for own in summaries},
        wrong_deg=WRONG_DEG,
        version=__version__,
    )
    write_atomically(path, page)

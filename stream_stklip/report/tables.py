"""Findings as rows of text, for the page and the terminal."""

import math
from collections.abc import Mapping

from stream_stklip.report.findings import Findings
from stream_stklip.science.measuring.contrast import ContrastCurve
from stream_stklip.science.measuring.detection import SECURE_FAP
from stream_stklip.science.measuring.products import LABELS
from stream_stklip.science.measuring.throughput import USUAL_SEPARATIONS

# Heading, key in `Findings.candidates`, format.
_CANDIDATE_COLUMNS = (
    ("x", "x", ".2f"),
    ("y", "y", ".2f"),
    ("λ/D", "separation_lambda_d", ".2f"),
    ("mas", "separation_mas", ".0f"),
    ("detector angle", "angle_deg", ".1f"),
    ("PA", "position_angle_deg", ".1f"),
    ("counts/s", "flux_cps", ".4g"),
    ("contrast", "contrast", ".2e"),
    ("SNR", "snr", ".1f"),
    ("FAP here", "fap_position", ".1e"),
    ("FAP in field", "fap_field", ".2g"),
)


def number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def candidate_table(findings: Findings) -> list[list[str]]:
    """A heading and a row for each candidate, without the columns that this result cannot fill."""
    found = findings.candidates()
    columns = [column for column in _CANDIDATE_COLUMNS if found and found[0][column[1]] is not None]
    rows = [[str(i), *(number(c[key], form) for _, key, form in columns)] for i, c in enumerate(found, 1)]
    return [["#", *(heading for heading, _, _ in columns)], *rows]


def verdict(findings: Findings) -> str:
    secure = sum(candidate.secure for candidate in findings.survey.candidates)
    weaker = len(findings.survey.candidates) - secure
    count = f"{secure or 'No'} candidate{'s' * (secure > 1)}"
    rest = f"; {weaker} weaker peak{'s' * (weaker > 1)} listed" if weaker else ""
    text = f"{count} with a false-alarm probability under {SECURE_FAP:.0%} for the whole field{rest}."
    if weaker:
        text += " A weaker peak counts as noise: if it is real, the limits at its separation are too high."
    return text


def limit_table(
    curves: Mapping[str, ContrastCurve], resolution_px: float, every_row: bool = False
) -> list[list[str]]:
    """Each product's limit, with its throughput in brackets."""
    rows = [["λ/D", *(LABELS[name] for name in curves)]]
    for i, separation in enumerate(curves["calibrated"].separation_px / resolution_px):
        if every_row or round(separation, 3) in USUAL_SEPARATIONS:
            cells = (
                f"{number(c.limit[i], '.2e')} ({number(c.throughput[i], '.2f')})" for c in curves.values()
            )
            rows.append([f"{separation:.3g}", *cells])
    return rows


def text_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

"""The pages of a study and of a benchmark."""

from hil.bench import summary
from hil.bench.result import LICENCE_NOTICE
from hil.bench.result import Result as Benchmark
from hil.report.page import Headline, Page, Plot, Tone
from hil.report.plots import Figure, axis, figure, latency_tails, text
from hil.study import result as study

TONES: dict[str, Tone] = {"met": "good", "tight": "warning", "missed": "bad"}
STUDY_HEADLINES = {
    "cells": "Cells",
    "steps": "Steps a run",
    "states": "Sampled states",
    "draws": "Monte Carlo draws",
}
MARKED_POINTS = 30


def study_page(name: str, result: study.Result) -> Page:
    settings = result.settings
    plots = [Plot(each.key, each.title, "", _study_figure(each)) for each in result.figures]
    return Page(
        kind="Study",
        name=name,
        subtitle=f"packrank {result.packrank}, on {'; '.join(result.machines)}",
        headlines=[
            Headline(label, str(settings[key])) for key, label in STUDY_HEADLINES.items() if key in settings
        ],
        plots=plots,
        tables=result.tables,
        facts={key: str(value) for key, value in settings.items() if key not in STUDY_HEADLINES},
        notices=[("plain", LICENCE_NOTICE)] if settings.get("solver") == "gurobi" else [],
    )


def _study_figure(drawn: study.Figure) -> Figure:
    def mode(series: study.Series) -> str:
        if drawn.style == "points":
            return "markers"
        return "lines" if len(series.x) > MARKED_POINTS else "lines+markers"

    traces = [
        {"name": text(each.name), "x": each.x, "y": each.y, "mode": mode(each)} for each in drawn.series
    ]
    return figure(traces, axis(drawn.x_label, log=drawn.log_x), axis(drawn.y_label, log=drawn.log_y), 320)


def bench_page(name: str, result: Benchmark) -> Page:
    verdict, workloads, tone = result.verdict, result.workloads, TONES[result.verdict.outcome]
    headlines = [
        Headline(f"Period of {result.settings.period_s:g} s", verdict.outcome, "", tone),
        Headline(
            "Worst case", f"{verdict.worst_ms:,.1f} ms", f"deadline {result.settings.deadline_ms:,g} ms"
        ),
        *(
            Headline(
                summary.label(key), f"{getattr(workloads[key].total_ms, which):,.2f} ms", f"{which} of a step"
            )
            for key, which in (("wltc", "p50"), ("hard", "p99"))
            if key in workloads
        ),
        Headline("Tick jitter", f"{result.jitter_ms.max:,.2f} ms", "at most"),
        Headline("Bus load", f"{100 * result.bus.load:.1f} %", f"of {result.bus.bitrate / 1e3:g} kbit/s"),
        Headline("Peak memory", f"{result.memory_mb:.0f} MB", "with the simulated pack"),
    ]
    tails = {summary.label(key): each.tail_ms for key, each in workloads.items() if key != "hard"}
    plots = [
        Plot(
            "latency",
            "Latency against the deadline",
            "From frames in to command frames out.",
            latency_tails(tails, result.settings.deadline_ms),
        ),
        *(
            Plot(f"stages-{key}", f"Stages: {summary.label(key)}", "", _stages(result, key))
            for key in summary.WITH_STAGES
            if key in workloads
        ),
    ]
    notices: list[tuple[Tone, str]] = [(tone, summary.verdict(result))]
    notices += [("plain", result.notice)] if result.notice else []
    facts = summary.resources(result) | {"packrank": result.packrank}
    return Page(
        "Benchmark", name, summary.heading(result), headlines, plots, summary.tables(result), facts, notices
    )


def _stages(result: Benchmark, workload: str) -> Figure:
    stages = result.workloads[workload].stages_ms
    shades = ("#a9cbe8", "#5f9fd3", "#1f6fb2", "#12375a")
    traces = [
        {
            "type": "bar",
            "name": which,
            "x": list(map(text, stages)),
            "y": [getattr(spent_ms, which) for spent_ms in stages.values()],
            "marker": {"color": shade},
        }
        for which, shade in zip(summary.PERCENTILES, shades, strict=True)
    ]
    return figure(traces, axis("", type="category"), axis("Time (ms)", log=True, dtick=1), 280)

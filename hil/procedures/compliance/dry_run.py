"""A campaign's plan, and the time that a real bench would need for it."""

from hil.procedures.compliance.campaign import Campaign
from hil.procedures.compliance.suite import TESTS
from hil.procedures.compliance.tables import bench_table
from hil.results.result import Result
from hil.results.sections import Table

_USUAL_OVERHEAD_S = 2.0  # to set a source up and wait for the next pulse


def plan_result(campaign: Campaign) -> Result:
    overhead_s = campaign.setup.overhead_s or _USUAL_OVERHEAD_S
    tests, rows = [], []
    for test in campaign.tests:
        points = [point for point in campaign.points if point.test == test]
        signal_s = sum(point.signal.duration_s for point in points)
        bench_s, not_run = signal_s + overhead_s * len(points), campaign.not_run.get(test)
        tests.append(
            {
                "name": test,
                "points": len(points),
                "signal_s": signal_s,
                "bench_s": bench_s,
                "not_run": not_run,
            }
        )
        signals = "; ".join(filter(None, (TESTS[test].span(points), not_run)))
        rows.append((test, len(points), clock_time(bench_s), signals))
    bench_s = campaign.signal_s + overhead_s * len(campaign.points)
    every_point = [(point.test, point.label, point.signal.duration_s) for point in campaign.points]
    return Result(
        f"Plan{' (quick profile, partial)' if campaign.quick else ''}: {campaign.mode}",
        data={"signal_s": campaign.signal_s, "bench_s": bench_s, "tests": tests},
        notes=[
            f"Nothing was measured. On a real bench the {len(campaign.points)} points take about "
            f"{clock_time(bench_s)} (h:mm:ss), with {overhead_s:g} s to start each.",
            *["The harmonics cannot pass until the bench states its bandwidth (highest_hz)."]
            * campaign.lacks_bandwidth,
        ],
        sections=[
            bench_table(campaign),
            Table("Tests", ("Test", "Points", "Time", "Signals"), rows),
            Table(
                "Points, in order",
                ("Test", "Signal", "Seconds"),
                every_point,
                on_console=False,
                csv_name="plan.csv",
            ),
        ],
    )


def clock_time(seconds: float) -> str:
    minutes, whole_s = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole_s:02}"

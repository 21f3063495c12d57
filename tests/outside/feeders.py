"""Made-up radial feeders as OpenDSS scripts, a different one for each seed."""

import numpy as np


def write_feeder(folder, seed=0, *, buses=10, three_wire=False):
    """Bus "sub" feeds "n1" and on. The last has a solar plant, and "plant" lies behind a small transformer.

    On a three-wire feeder nothing is grounded, and every load lies between two phases.
    """
    rng, winding = np.random.default_rng([seed, 0xFEED]), "delta" if three_wire else "wye"
    lines = [
        "new circuit.made basekv=69 pu=1.03 bus1=source mvasc3=900 mvasc1=900",
        f"new transformer.main buses=[source sub] conns=[delta {winding}] kvs=[69 12.47]",
        "~ kvas=[12000 12000] xhl=8",
        "new linecode.overhead nphases=3 r1=0.15 x1=0.4 r0=0.4 x0=1.25 c1=9 c0=4 units=km",
        f"new load.town bus1=sub conn={winding} kv=12.47 kw=3000 pf=0.95",
    ]
    for bus in range(1, buses + 1):
        parent = f"n{rng.integers(max(bus - 3, 1), bus)}" if bus > 1 else "sub"
        length = rng.uniform(0.4, 1.6)
        lines.append(
            f"new line.l{bus} bus1={parent} bus2=n{bus} linecode=overhead length={length:.2f} units=km"
        )
        for phase in (1, 2, 3):
            at = (
                f"n{bus}.{phase}.{phase % 3 + 1} conn=delta kv=12.47"
                if three_wire
                else f"n{bus}.{phase} kv=7.2"
            )
            kw, model = rng.uniform(300, 2200) / buses, rng.choice([1, 2, 5])
            lines.append(f"new load.n{bus}_{phase} phases=1 bus1={at} kw={kw:.0f} pf=0.94 model={model}")
    lines += [
        f"new capacitor.bank bus1=n{buses // 2} conn={winding} kv=12.47 kvar=600",
        f"new pvsystem.solar bus1=n{buses} conn={winding} kv=12.47 kva=2800 pmpp=2500 irradiance=1",
        f"new transformer.works buses=[n3 plant] conns=[{winding} wye] kvs=[12.47 0.48]",
        "~ kvas=[750 750] xhl=5.75",
        "new load.plant bus1=plant kv=0.48 kw=550 pf=0.92",
        "set voltagebases=[69 12.47 0.48]",
        "calcvoltagebases",
    ]
    (path := folder / f"feeder_{seed}_{winding}.dss").write_text("\n".join(lines), encoding="utf-8")
    return path


def cloud(start_s, shade=0.75, ramp_s=6.0):
    """For `opendss_truth(course=...)`: it covers the solar plant, stays, and leaves."""
    times_s = start_s + ramp_s * np.arange(4)
    return lambda now_s: [
        f"pvsystem.solar.irradiance={np.interp(now_s, times_s, [1, 1 - shade, 1 - shade, 1])}"
    ]


def fault_and_reclosing(start_s, bus, dead_s=2.0):
    """For `opendss_truth(timeline=...)`: a short circuit, the line to its bus opens, and it closes again."""
    return [
        (start_s, [f"new fault.short bus1=n{bus}.1 bus2=n{bus}.2 phases=1 r=3"]),
        (start_s + 0.15, ["disable fault.short", f"open line.l{bus} 1"]),
        (start_s + 0.15 + dead_s, [f"close line.l{bus} 1"]),
    ]

"""Every scheme and code on one network, as a Markdown table and a plot. Usage: compare.py [PLOT [TRIALS]]"""

import sys

from matplotlib.figure import Figure

import relaync as rn

NETWORK = {"packets": 32, "uplink": 0.75, "receivers": "10x0.75"}
CODES = "gf256 gf16 gf2 gf2:systematic gf256:density=0.1 circular-shift fulcrum fulcrum:decoder=inner dsep"
CASES = [
    {"scheme": "recode"},
    *({"scheme": "recode", "buffer": size} for size in (8, 4, 2)),
    {"scheme": "fbpf"},
    {"scheme": "fbpf", "buffer": 2},
    *({"scheme": name} for name in ("forward", "arq", "half-duplex-opportunistic", "half-duplex")),
    *({"code": code} for code in [*CODES.split(), "dsep:policy=stepping", "telescopic"]),
    {"code": "gf256", "buffer": 4},
]

plot = sys.argv[1] if len(sys.argv) > 1 else "comparison.png"
trials = int(sys.argv[2]) if len(sys.argv) > 2 else 100_000
results = [rn.delay(rn.Scenario(**NETWORK, **case), trials=trials, seed=1) for case in CASES]

print("| scheme, code, buffer | method | mean slots | gap | 99% | mean buffer | header bits | row operations |")
print("|---|---|---|---|---|---|---|---|")
for result in results:
    mean = f"{result.mean:.2f}" + (f" ± {1.96 * result.stderr:.2f}" if result.stderr else "")
    operations = f"{result.row_operations.mean:,.0f}" if result.row_operations else ""
    cells = [result.scenario.label, result.method, mean, f"{result.gap.mean:.2f}", result.ppf(0.99) or "?"]
    print(
        "|", " | ".join(map(str, [*cells, f"{result.mean_buffer.mean:.1f}", result.header_bits or "", operations])), "|"
    )

figure = Figure(figsize=(8, 6.5), layout="constrained")
axes = figure.subplots()
for is_perfect, colour, label in (True, "#0072B2", "perfect code"), (False, "#D55E00", "real code"):
    chosen = [own for own in results if (own.header_bits is None) == is_perfect]
    bars = axes.barh(
        [own.scenario.label for own in chosen], [own.gap.mean for own in chosen], color=colour, label=label
    )
    axes.bar_label(bars, fmt="%.1f", padding=3)
axes.set(xlabel=f"mean slots more than perfect recode's {results[0].mean:.1f}", title=results[0].scenario.network)
axes.margins(x=0.08, y=0.01)
axes.invert_yaxis()
axes.legend()
figure.savefig(plot, dpi=100)

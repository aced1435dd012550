"""A relay of your own: it passes on each arrival, and codes only in the slots that would be silent."""

from collections import deque

import numpy as np

import relaync as rn


class FillTheGaps:
    def __init__(self, kit: rn.RelayKit) -> None:
        self.kit = kit
        self.recent: deque[np.ndarray] = deque(maxlen=kit.buffer)

    @property
    def held(self) -> int:
        return len(self.recent)

    def step(self, arrival: np.ndarray | None) -> np.ndarray | None:
        if arrival is not None:
            self.recent.append(arrival)
            return arrival
        return self.kit.mix(self.recent) if self.recent else None


if __name__ == "__main__":
    for scheme in FillTheGaps, "recode":
        scenario = rn.Scenario(packets=8, uplink=0.7, receivers="0.6,0.8", scheme=scheme, code="gf256", buffer=3)
        result = rn.delay(scenario, trials=1000, seed=1)
        low, high = result.interval
        print(f"{scenario.label}: {result.mean:.2f} slots ({result.method}; 95%: {low:.2f} to {high:.2f})")

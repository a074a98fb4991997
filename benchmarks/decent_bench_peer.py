"""decent-bench's side, in its own Python 3.13. Each line of input runs a burst of iterations."""

import sys

try:
    import networkx as nx
    import numpy as np
    from decent_array import interoperability as iop
    from decent_bench.agents import Agent
    from decent_bench.algorithms.p2p import NIDS
    from decent_bench.costs import QuadraticCost
    from decent_bench.networks import P2PNetwork
except ImportError:
    sys.exit()

problem, burst = np.load(f"{sys.argv[1]}/problem.npz"), int(sys.argv[2])
iop.set_backend("numpy", "cpu")
costs = [
    QuadraticCost(iop.from_numpy(H), iop.from_numpy(-b))
    for H, b in zip(problem["H"], problem["b"], strict=True)
]
agents = [Agent(cost, state_snapshot_period=10**9) for cost in costs]
network = P2PNetwork(nx.from_numpy_array(problem["W"] - np.diag(problem["W"].diagonal())), agents)
nids, done, solution = NIDS(step_size=float(problem["lr"])), 0, problem["solution"]
print("ready", flush=True)
for _ in sys.stdin:
    nids.run(network, done + burst, start_iteration=done)
    done += burst
    print(abs(iop.to_numpy(network.agents()[0].x) - solution).max(), flush=True)

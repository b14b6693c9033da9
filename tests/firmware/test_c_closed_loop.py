from controller.control.step import Controller
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import ClosedLoop, Metrics, run


def test_the_c_node_closes_the_wltc_loop(c_node):
    config = override(load_sim_config(), {"control.engine": "search"})
    metrics = Metrics(config)
    with ClosedLoop(config, initial_cells(config), Controller(config), make_node=c_node) as loop:
        for sample in run(loop, wltc(config)):
            metrics.add(sample)
    summary = metrics.summary()
    print(f"\nobjective {summary.objective:.4f}, tracking p99 {summary.tracking_error_pct.p99:.4f} %")
    assert (summary.steps, summary.certified_pct, summary.limits_broken, summary.faults) == (1800, 100, 0, {})
    assert summary.tracking_error_pct.p99 <= 0.029
    assert abs(summary.objective - 5.766) < 0.005

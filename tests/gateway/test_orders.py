"""Orders as they are written on the socket and in recordings, and which request is in force."""

import math

import pytest

from controller.gateway import Current, Disable, Enable, Exclude, Power, Reset, Source
from controller.gateway.demand import Demand
from controller.gateway.orders import order_from_dict, order_to_dict


def request(**fields):
    return {"op": "request", "expiry_s": 5.0} | fields


@pytest.mark.parametrize(
    ("order", "written"),
    [
        (Power((1.5, -2.0), 5.0), request(power_w=[1.5, -2.0], source="operator")),
        (Current((-3.0,), 5.0, Source.FILE), request(current_a=[-3.0], source="file")),
        (Enable(), {"op": "enable"}),
        (Disable(), {"op": "disable"}),
        (Reset(), {"op": "reset"}),
        (Exclude(frozenset({5, 0})), {"op": "exclude", "cells": [1, 6]}),
        (Exclude(frozenset({2}), out=False), {"op": "include", "cells": [3]}),
    ],
)
def test_an_order_is_written_and_read(order, written):
    assert order_to_dict(order) == written
    assert order_from_dict(written, 6) == order


@pytest.mark.parametrize(
    ("message", "order"),
    [
        (request(power_w=7, expiry_s=86_400), Power((7.0,), 86_400.0)),
        (request(power_w=[-1e9] * 3600, expiry_s=0.5), Power((-1e9,) * 3600, 0.5)),
        (request(current_a=1e6), Current((1e6,), 5.0)),
    ],
)
def test_a_request_may_be_one_number_and_may_reach_each_limit(message, order):
    assert order_from_dict(message, 6) == order


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ({"op": "stop"}, "op names no known operation"),
        *(
            ({"op": "exclude", "cells": cells}, "cells are numbered from 1 to 6")
            for cells in ([0], [7], [1.0], 1)
        ),
        (request(power_w=1, current_a=1), "a request takes power_w or current_a, not both"),
        (request(power_w=[]), "power_w takes from 1 to 3600 values"),
        (request(current_a=[0] * 3601), "current_a takes from 1 to 3600 values"),
        *(
            (request(power_w=watts), "power_w takes finite numbers of watts, up to 1e+09")
            for watts in (None, True, math.nan, -1e9 - 1)
        ),
        (request(current_a=1e6 + 1), "current_a takes finite numbers of amperes, up to 1e+06"),
        *(
            (request(power_w=1, expiry_s=expiry_s), "expiry_s must be above 0 and at most 86400")
            for expiry_s in (0, 86_400.5, "5")
        ),
    ],
)
def test_a_bad_order_is_refused_with_its_cause(message, cause):
    with pytest.raises(ValueError, match=r".") as refusal:
        order_from_dict(message, 6)
    assert str(refusal.value) == cause


def test_a_request_is_played_by_whole_periods_whatever_the_jitter():
    demand = Demand(period_s=0.1, horizon=2)
    demand.take(Current((1.0, 2.0, 3.0), 0.4), 7.0)
    played = [demand.at(7.0 + time_s)[1] for time_s in (0.0, 0.06, 0.24, 0.3, 0.36)]
    assert played == [(1, 2), (2, 3), (3,), (3,), (0,)]


@pytest.mark.parametrize(("expiry_s", "steps"), [(1e-12, 1), (0.7, 1), (0.71, 2), (2.1, 3)])
def test_a_request_lasts_its_expiry_and_at_least_one_step(expiry_s, steps):
    demand = Demand(period_s=0.7, horizon=1)
    demand.take(Power((1.0,), expiry_s), 0.0)
    assert sum(demand.at(0.7 * step)[1][0] for step in range(6)) == steps


def test_the_next_source_is_served_in_its_own_unit_as_soon_as_one_ends():
    demand = Demand(period_s=1.0, horizon=1)
    demand.cancel(Source.OPERATOR)
    demand.take(Power((1.0,), 1.0), 0.0)
    demand.take(Current((2.0,), 2.0, Source.FILE), 0.0)
    assert [demand.at(step) for step in range(3)] == [
        ("operator", (1,), "w"),
        ("file", (2,), "a"),
        (None, (0,), "w"),
    ]


def test_a_request_that_was_stored_with_no_unit_is_in_watts():
    demand = Demand(period_s=1.0, horizon=1)
    demand.restore({"can": [3.0, [50.0], 2.0]})
    assert demand.at(4.0) == ("can", (50.0,), "w")

"""Tracking with the sequencer left running and the next buffer filling, on the emulator."""

import time
from contextlib import contextmanager
from itertools import islice

import pytest

import hil
from drivers.emulators.faults import CAPTURE_FAULTS
from tests.support import write_rig

pytestmark = pytest.mark.usefixtures("libiio")
BOTH = pytest.mark.parametrize("layout", ["reference", "single"])


@contextmanager
def tracking(folder, layout, recheck_s=60, queue=1):
    rig = write_rig(folder, (7, 7), layout, "pluto", "sequencer", radio={"recheck_s": recheck_s})
    with hil.Emulator(rig) as emulator:
        emulator.radio.set_buffer_count = lambda *_: setattr(emulator.radio, "buffer_count", queue)
        with hil.Testbed(emulator.rig) as testbed:
            fixes = testbed.track()
            assert [fix.state for fix in islice(fixes, 3)] == ["acquired", "tracking", "tracking"]
            yield emulator, testbed, fixes


@BOTH
def test_an_update_with_the_same_set_is_one_exchange(tmp_path, layout, monkeypatch):
    monkeypatch.setattr("drivers.adi.buffers.FRESH_S", 60)  # however slow this computer is
    with tracking(tmp_path, layout) as (emulator, _, fixes):
        radio, switch = emulator.radio_traffic, emulator.switch_ports[0].traffic
        radio.exchanges = switch.exchanges = 0
        found = {fix.acquisition.bearing.azimuth_deg for fix in islice(fixes, 20)}
        assert (radio.exchanges <= 21, switch.exchanges, len(found)) == (True, 0, 20)


@BOTH
@pytest.mark.parametrize("queue", [1, 4])
def test_no_sample_from_before_a_change_of_set_is_used(tmp_path, layout, queue):
    """Samples of another set would be rejected, or give another direction."""
    with tracking(tmp_path, layout, queue=queue) as (emulator, testbed, fixes):
        sets = set()
        for azimuth_deg in range(31, 100):
            emulator.scene.source = source = hil.Direction(azimuth_deg, 60)
            fix = next(fixes)
            assert (fix.state, fix.acquisition.bearing.error_deg(source) < 1.5) == (
                "tracking",
                True,
            )
            sets.add(frozenset(fix.acquisition.main_elements))
        # Old samples would cost a rejection at each change. One receiver also rejects about one
        # sound buffer in 400, as it does on the mock, which reads nothing ahead.
        assert len(sets) >= 8
        assert testbed.connection.front_end.rejections.total() <= (3 if layout == "single" else 0)


def test_a_setting_changed_behind_our_back_is_caught_at_the_next_check(tmp_path):
    with tracking(tmp_path, "reference", recheck_s=0.05) as (emulator, _, fixes):
        emulator.radio.write("iio:device0", ["INPUT", "voltage1", "hardwaregain"], "33")
        time.sleep(0.06)
        assert next(fixes).acquisition.reconnects == 1
        assert emulator.radio.state().gains_db == (30, 30)


def test_a_board_that_restarts_is_given_its_cycle_again(tmp_path):
    with tracking(tmp_path, "single") as (emulator, _, fixes):
        emulator.switch.play([frozenset({101, 201})], 1000)
        for fix in islice(fixes, 4):
            assert fix.acquisition.bearing.error_deg(emulator.scene.source) < 1


def test_a_buffer_that_waited_through_a_pause_is_dropped(tmp_path):
    with tracking(tmp_path, "reference") as (emulator, _, fixes):
        time.sleep(0.3)
        emulator.scene.source = hil.Direction(33, 60)
        assert next(fixes).acquisition.bearing.azimuth_deg == pytest.approx(33, abs=0.3)


@pytest.mark.parametrize("fault", [*CAPTURE_FAULTS, "radio_drop"])
@pytest.mark.parametrize("recheck_s", [0, 60])
def test_a_fault_in_a_buffer_read_ahead_costs_one_reconnection(tmp_path, fault, recheck_s):
    with tracking(tmp_path, "reference", recheck_s) as (emulator, _, fixes):
        emulator.faults.once(fault)
        found = [fix.acquisition for fix in islice(fixes, 4)]
        assert sum(own.reconnects for own in found) == 1
        assert max(own.bearing.error_deg(emulator.scene.source) for own in found) < 1.5

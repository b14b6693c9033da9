"""What the manual has a new user do: both units on the virtual bus that the install script configures."""

from tests.system.settings import CONFIG, UNHURRIED, changed


def test_the_units_meet_on_the_virtual_bus(guest):
    guest.write(CONFIG, changed(guest.run(f"cat {CONFIG}"), UNHURRIED))
    guest.run("systemctl start packrank-plant packrank")
    guest.until_status("packrank", "standby")
    guest.run("runuser -u engineer -- packrank check --listen 5")
    guest.run("runuser -u engineer -- packrank enable")
    guest.until_status("packrank-plant", "connected")


def test_a_licence_in_the_documented_place_is_the_one_that_gurobi_reads(guest):
    """With no real licence at hand, a broken one shows it: the trial licence would have worked."""
    guest.run("install -D -m 640 -g packrank /dev/stdin /opt/gurobi/gurobi.lic", "no licence\n")
    guest.run("systemctl restart packrank; rm /opt/gurobi/gurobi.lic")
    assert "No HostID specified in license file" in guest.log("packrank")
    assert guest.unit("packrank", "SubState") == "running"

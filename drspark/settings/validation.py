"""[validation]"""

from drspark.settings.section import Section


class Validation(Section):
    """The checks that find damaged readings and temperatures. drspark treats what they find as missing, and lists it in
    the tables `damaged_readings` and `damaged_weather`. Set a key to `false` to turn its check off. docs/thresholds.md
    has the rules.
    """

    enabled: bool = True
    """Set this to `false` to turn every check off."""
    sentinel: bool = True
    """A code for "no value" or an overflow, such as -9999 or 65535."""
    spike: bool = True
    """A reading far beyond the meter's peak."""
    outage: bool = True
    """A run of zeros at a time of day when the meter never reads zero."""
    stuck: bool = True
    """A run of one value that lasts far longer than the meter's other repeats."""
    catch_up: bool = True
    """A reading that holds the energy of the gap or the zeros before it."""
    multiplier: bool = True
    """A load that keeps its shape, but is suddenly larger or smaller by one factor."""
    register_total: bool = True
    """Readings that are a register's running total. If most meters' are, the run stops and names
    `inputs.readings.cumulative`.
    """
    stray_stamp: bool = True
    """A few readings stamped well before or after all the others."""
    weather_placeholder: bool = True
    """A temperature of 0 or the like that stands for "no value"."""
    weather_jump: bool = True
    """Temperatures between an impossible jump and the jump back."""
    weather_stuck: bool = True
    """A station that reports one temperature for hours in which it usually moves."""

    def checks(self, name: str) -> bool:
        return self.enabled and getattr(self, name)

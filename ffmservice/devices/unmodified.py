"""No device at all: the machine as a clinic has it today."""

from ffmservice.devices.bowtie import StaticBowtie


class Unmodified(StaticBowtie):
    """The bowtie, and one exposure for the whole scan."""

    name = "none"
    summary = "The machine as it is: its bowtie, and one exposure for the whole scan"

"""Where a command's channels are from, in words."""

from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config


def source(config: Config) -> str:
    """For the title of a plot."""
    if config["input"] is not None:
        return f"Channels from {Path(config['input']).name}"
    return f"Scenario “{config['scenario'] or 'paper'}”: {inputs.scenario(config).description} channels"

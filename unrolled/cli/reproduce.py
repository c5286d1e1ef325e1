"""`unrolled reproduce`."""

from pathlib import Path

from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.studies.figures import reproduce as study
from unrolled.studies.figures.points import Simulation
from unrolled.system import checks


def reproduce(config: Config) -> None:
    """Simulate the points that are not in `output` yet, and draw the figures."""
    counts = {
        name: checks.whole_number(name, config[name], 1, 10**6)
        for name in ("draws", "geometries", "samples", "slots", "rounds")
    }
    model = config["model"] and str(Path(config["model"]).absolute())
    run = Simulation(**counts, seed=config["seed"], model=model, device=str(inputs.device(config)))
    workers = checks.whole_number("launcher.workers", config["launcher"]["workers"], 1, 10**4)
    launcher = study.Launcher(config["launcher"]["name"], workers, config["launcher"]["options"])
    feature_draws = checks.whole_number("feature_draws", config["feature_draws"], 1, 10**6)
    names = study.reproduce(run, config["grid"], config["figures"], launcher, Path(config["output"]), feature_draws)
    print(f"Wrote {', '.join(names)} as PNG, PDF and CSV to {config['output']}")

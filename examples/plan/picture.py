"""Draw the plan of model.yaml into plan.png, in the current folder. The data is made up."""

from pathlib import Path

import ssio_model as ssio

design = ssio.load(Path(__file__).with_name("model.yaml")).solve()
figure = design.plot("runs", x="temp", y="dose")
figure.set_size_inches(6, 3.6)
figure.savefig("plan.png", dpi=130)

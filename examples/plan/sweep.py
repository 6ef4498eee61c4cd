"""What does more money buy? The plan of model.yaml under five budgets. The data is made up."""

from pathlib import Path

import ssio_model as ssio

model = ssio.load(Path(__file__).with_name("model.yaml"))
sweep = model.sweep("money", range(300, 501, 50))
print(sweep)

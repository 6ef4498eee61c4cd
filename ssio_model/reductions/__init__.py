"""Problems restated in a form that the engine or an export already takes, and their answers mapped back."""

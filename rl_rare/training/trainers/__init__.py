"""One force in training. There is a trainer for each way in which a rule takes its data."""

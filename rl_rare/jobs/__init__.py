"""Running a learner: its folder, its progress, its threads and the user's Ctrl-C."""

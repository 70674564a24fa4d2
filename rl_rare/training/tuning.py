"""The constants that steer training, each with its reason. The presets hold the learning rates."""

# ---- The budget. It is counted in steps, so that no result depends on the clock unless
# max_seconds is given.
GRID_STEPS = {1: 4e9, 2: 3e9, 3: 1e9, 4: 3e8}  # by state variables: 2 or 3 minutes on two cores
USUAL_SECONDS = 300.0  # that those take on one core
MLP_STEPS = 2.5e8  # the same time for the compiled mlp
STEPPED_SLOWNESS = 2.5  # the cost of a step through Gymnasium, in those of the compiled mlp
FEATURES_SLOWNESS = 12.0  # likewise with torch features, whose gradients every step needs
SINGLE_ENV_SLOWNESS = 25.0  # likewise where Python steps the paths one by one
ESTIMATE_SHARE = 0.08  # of those steps for the estimate, whose steps evaluate every force
PATIENT_SHARE = 10.0  # the same where the user names an error bar, and so is willing to wait
STDERR = 0.005  # the default aim, so that four standard errors are 2%
ROUGH_STDERR, ROUGH_SHARE = 0.02, 0.5  # an error bar that is worth this share of the usual steps
PASSAGE_STDERR = 0.007  # with no horizon, where each halving also needs more undriven paths
LEAST_BATCHES = 800  # where steps are dear, more updates teach more than larger ones
CHEAP_VARIABLES, MOST_DILUTION = 12, 8.0  # more variables get fewer steps, down to this share
PAIR_DILUTIONS = 4.0, 64.0  # likewise where a force loops over pairs: at least, and at most
CHEAP_WORK = 256  # passes of such loops, which cost as much as a whole step of a small system
PASSES_WITHOUT_PAIRS = 6  # for each variable, which a chain or a lattice does not exceed
GROUP_PATHS = 128  # in a batch for a sum of grids, whose steps are dear enough to need no more
GRID_BATCH_STEPS, MLP_BATCH_STEPS = 50_000, 25_600  # enough to outweigh an update's fixed costs
BATCH_PATHS = 64, 512  # fewer would not fill the vector units, and more would leave the cache
LONGEST_ROUND = 10  # updates between two reports of progress
ROUND_SHARE = 0.004  # of the budget in one round, so that Ctrl-C is answered in about a second
CHECK_PATHS = 1000, 8000  # enough to judge a force, and a small part of an estimate
LEAST_ESTIMATE_PATHS = 2000, 20_000  # if steps are short, and otherwise: so that no tail can hide
LEAST_EFFECTIVE = 1000  # paths in an estimate, so that one large weight seldom causes a warning
USEFUL_ESS = 0.1  # below it, more training does more good than more paths
SPECIMENS, SPECIMEN_NUMBERS = (4, 64), 2_000_000  # paths that test the equations, and their size
WARM_HEAT = 2.0  # for a force from a neighbouring system, which knows the routes already
GROWTH = 1.5  # of the updates after a failed check, so that checks cost a fixed share
COMPILED_LIMIT = 640  # variables; with more, compiling takes longer than it saves

# ---- A run that is cut short, for a rough answer or by max_seconds
LEAST_EFFORT = 0.5  # of the usual training; with less, minor routes are seldom drawn
TRAINING_SECONDS = 60.0  # that the usual stages take on one core, for long paths
HASTE_POWERS = 0.7, 0.25  # of 1 / effort, on the rates of the force and of the value
LARGEST_RATES = 0.25, 0.55  # beyond which their updates overshoot

# ---- The pilot
PILOT_PATHS = 256  # of which a few arrive when the event has become common
PILOT_BLOCKS = 64  # times at which a pilot path is looked at
HEATS = [2 ** (level / 2) for level in range(1, 25)]  # ln p changes by 30% from one to the next
COMMON = 0.03  # the share of paths that must arrive for a gradient to see them
CLOSE = 0.15  # as good as a hit, as a share of the usual distance, since a target may be tiny
OBSERVABLE_HEATS = 4, 16  # the least and most for an observable, which has no hits to go by
RESOLVED_BLOCKS = 12  # a correlation time of more blocks is too long for its trace to measure
GRID_PILOT_STEPS, OTHER_PILOT_STEPS = 2**18, 2**14  # in one path: about a second for all of them
PILOT_SECONDS = 5.0  # of silence, after which the pilot says what it is doing

# ---- The directions that matter. Shares are of the summed squares of the sensitivities.
SENSITIVITY_HEATS = [2**level for level in range(9)]  # paths at all of them are drawn at once
RUNAWAY_STEP = 30.0  # in thermal reaches: no stable step is that long
NUDGED_PATHS = 32  # each gives a sensitivity at 30 lags, which is enough for 200 directions
NUDGE = 1e-5  # of the thermal reach: still linear, and far above rounding
TRUSTED_GROWTH = 1e-2, 1e2  # of a nudge's effect, beyond which rounding or curvature shows
NUDGED_NUMBERS, LEAST_LAG = 2 * 10**7, 32  # in all nudged paths, about a second; and their steps
NUDGED_STEPS = 2**10  # of such a path with no horizon: several correlation times of most systems
MOST_NUDGED = 512  # state variables, since the cost grows with their square
IDLE_SHARE = 1e-6  # left out, for directions that do not matter at all
MINOR_SHARE = 1e-3  # left out by a network, which learns more slowly with each further input
UNSEEN_SHARE = 0.2  # of a goal's spread, that directions which are left out may cause
REMOTE_STATES, REMOTEST = 2**14, 100.0  # across the directions, and how far, in thermal reaches
REMOTE_COUPLING = 1e-4  # of a move across them, that the directions' own error may take up
WEAK_COUPLING = 0.1  # of all that acts on a direction, that may come from other groups

# ---- Grids
GRID_LIMIT = 3  # state variables; a grid's size and cost grow exponentially with them
KNOTS = {1: 64, 2: 32, 3: 14, 4: 9}  # by state variables: what one batch can keep trained
MOST_KNOTS = {1: 400, 2: 80, 3: 22, 4: 11}  # beyond these, a knot is visited too seldom
REFINEMENT = {1: 2.0, 2: 1.6, 3: 1.6, 4: 1.6}  # two or three such steps lead to the most
GROUP_KNOTS = 0.5  # of those in a sum of grids, where each knot's noise reaches all the groups
TIME_KNOTS = {1: 32, 2: 24, 3: 16, 4: 12}
CROWDING = 0.35  # the share of time knots that crowd toward the end, where the force sharpens
FOURIER_FUNCTIONS = 17  # eight modes resolve a smooth ring to rounding
MOST_COEFFICIENTS = 10**7  # a table of more no longer fits in memory beside its batches
SURVEY_UPDATES = 5  # between surveys of where paths go, which cost a pass over the batch
BOX_MARGIN = 0.08  # left around the visited states, for paths that go a little further
BOX_TOLERANCE = 0.12  # a box that is off by less is kept, since each refit loses some detail
TARGET_DEPTH = 0.3  # of the box that may lie inside the target, where the force hardly matters

# ---- Gradient rules
PRIOR_VISITS = 5.0  # more would stall barriers, which paths cross in few steps
ERROR_LIMIT = 10.0  # on δ; one path that is wilder than this must not wreck the force
HEAT_POWERS = (1.0, 0.6, 1.15, 0.85)  # of the pilot's heat, so that forces find different routes
NETWORK_HEAT_POWERS = (1.0, 1.15, 0.85)  # one that starts cooler learns too little while it is hot
COOLING = 0.25, 0.9  # the part of the first stage over which kT falls to the system's own
COOLING_ON_DIVERGENCE = 1.25  # small, since less heat finds fewer routes
REGRID_UPDATES = 50  # between refits of the box, over which the rare excursions are seen too
GRID_WINDOWS, MLP_WINDOWS = 10, 4  # in a path; a network's value is rougher, so it is trusted less

# ---- The reward for a miss, under a horizon
GUIDE_POINTS = 128  # inside the target: enough to find each of its separate parts
FIRST_STRENGTH = 10.0  # of the guide, where hot paths arrive for a cost of 2 or 3
AMPLE_STRENGTH = 4.0  # times what paths pay to arrive; far more only adds noise
MAPPED_STRENGTHS = 2.0, 3.0, 4.0  # likewise; a map shows the least at which most paths would hit
SURVIVAL_STRENGTH = 1.0  # the same where paths die, since a harsh death makes them shun the edge
STRENGTH_STEP = 0.04  # in its logarithm at each review, slow enough for the value to follow
PENALTIES = 4.0, 8.0  # for any miss; a mild one gives evener weights than the paper's
PENALTY_STEP = 0.02  # at each review, likewise
NEAR = 0.3  # the distance within which a path has all but arrived
NEAR_SHARE = 0.7  # of paths that should end near the target
HIT_SHARES = {"guide": 0.3, "soft": 0.6}  # that should hit; the last ones cost uneven weights
SHAPING_REVIEW = 5, 200  # updates and paths between changes, so that shares are not noise
TRACKING = 0.2  # the weight of the latest batch in a running mean

# ---- When a force will do
SETTLED = 0.04  # a rise in the bound, over the last third of training, too small to chase
SUFFICIENT_ESS = 1 / 3  # beyond it, more training costs more than it saves in the estimate
LIKELY_SAVING = 1 / 3  # of an estimate's steps: the most that half as much training again will save
AMPLE_ESS = 0.5  # of populations or of windows, beyond which more branching gains nothing
WIDE_GAP = 1.0  # between the estimate and its bound; the Euler step alone leaves up to about 0.7
CLOSING = 0.1  # of such a gap: if a stretch of training closes less, the features are the limit
FAILED_SHARE = 0.1  # of the best force's hits, below which another starts again from that one
BRANCHING_ESS = 0.2  # above it, plain paths are so even that branching cannot repay its cost
HIDDEN_VARIANCE = 3.0  # times what a check shows, that weights below that are taken to have
POPULATIONS = 64, 256  # walkers that branch together; larger ones where weights drift faster
CAUTIOUS_SHARE = 0.5  # of the map's force; all of it overshoots where features leave much out
FEW_POPULATIONS = 16  # that show the size of a leg, or teach a sum over pairs for one round
LEAST_POPULATIONS = 64  # for an error bar that is itself good to a tenth

# ---- The time step
PROBE_FACTOR = 4  # the finer step of the rough check, which then sees three quarters of the error
PROBE_SHARE, PROBE_PATHS = 0.2, (100, 2000)  # its cost beside the estimate's, and limits on paths
PROBE_STDERR = 0.5  # an error bar this large comes from a few paths, and bounds nothing
CONTINUUM_FACTORS = 1, 2, 4, 8  # one more than a parabola needs, so that noise is not magnified

# ---- The long-time limit. Times are in correlation times, unless they are called steps.
LONG_PATHS = 128  # independent paths, whose scatter gives the error bar
LONG_STEPS = 2e8, 2e7  # of an estimate, on a grid in one variable and otherwise: a few seconds
LONG_CAPS = 2e9, 2e8  # steps of training, on a compiled grid and otherwise
LONG_PRECISION = 1e-4  # relative; the time step's own error is seldom smaller
CHECK_LENGTH, ESTIMATE_LENGTH, LONGEST_LENGTH = 32, 96, 8192  # the windows must fit many times
ESTIMATE_BLOCKS = 1024, 8192  # in a path however long it is, so that memory stays flat
SAMPLE_LENGTH, SAMPLE_STEPS = 10, (100, 10_000)  # of a path that is shown, and its limits
LONG_ESS = 0.9  # of the windows; below it the gap's correction adds visibly to the error
LONG_POPULATION, LONG_POPULATIONS = 32, 32  # walkers in each, and how many give the error bar
LONG_BRANCHINGS = 2  # in a correlation time, over which weights do not drift far apart
LONG_BLOCKS = 256, 2048  # branchings in an estimate: enough for its windows, and quick in Python
EXPLORING_HEAT = 4.0  # looks some way out, for wells that only the tilt creates
QUENCH_HEATS = 2, 4, 8, 16, 32, 64  # from which paths are quenched in search of other wells
APART = 3.0  # standard deviations from all known states, at which a path is in a new well
LONG_UPDATES = 600  # of a gradient rule before its first check
LONG_RAMP = 0.25  # the share of them over which s rises, so that the value keeps up
LONG_WINDOWS = {True: 0.25, False: 4.0}  # with a critic, and without: returns must outlast τ
LONG_REGRID_UPDATES = 10  # a tilt moves the paths faster than cooling does
LONG_REFINEMENT = 0.5  # a stationary force is smoother than one that aims at a target
LONG_PRIOR_VISITS = 0.01, 20.0  # in correlation times, and at least in steps
ONLINE_UPDATES = {True: 10**7, False: 10**5}  # compiled or not: seconds in either case
ONLINE_ROUNDS = 200  # reports of progress in a run

# ---- Least squares
SOLVED_PATHS, SOLVED_UPDATES = 256, 200  # in an update, and the cap: it converges in about 20
SOLVED_COEFFICIENTS = 5000  # the cost of an update grows with their cube
SOLVED_REFINEMENT = {1: 2.0, 2: 0.75, 3: 0.7, 4: 0.6}  # by state variables, to stay below that
RAMP_REFINEMENT = {1: 0.2, 2: 0.6, 3: 0.8, 4: 1.0}  # a coarse grid extrapolates best as s rises
SOLVED_BLOCKS = 64  # states taken from each path in an update
SOLVED_HEAT_POWERS = 0.0, 0.0, 0.5, 1.0  # by quarters of the paths: the cold half shows the tilt
LAST_HEAT = 2.0  # keeps the tails of the tilted density well sampled
LONGEST_HORIZON = 1e3  # over which a small advantage of another well shows
WALKS = 2**13, 2**16  # steps in an update: usually, and at most where wells must mix
MOST_EXPLORING, REFINING = 25, 3  # updates
RAMP_STEP = 2.5  # in the value: it moves the paths by a few standard deviations
SMALL_STEP = 0.1  # in the value, as a share of the largest that is trusted

# ---- First passage with no horizon. Times are in correlation times, unless they are called steps.
CORE_SHARE = 0.8  # of a well's states that lie in its core; the tails would reach the barrier
MARK_STEPS = 25  # a correlation time up to which marks are two of them apart; then ever closer
OCCUPATION_TIME, MOST_READINGS = 3, 256  # of a plain path in a well: burn-ins, and states kept
BURN_IN = 10  # before plain paths are taken as settled in their well
REARRANGING = 1.0  # of the time in which a free particle gets to its neighbour: the least burn-in
SETTLING_PATIENCE = 4  # times the usual pilot, since a path that has not settled ends the run
LASTING_SHARE = 0.25  # of the paths that must outlast a trace for it to measure a well
LEG_CHECK_PATHS, LEG_CHECK_STEPS = (800, 2000), 2e6  # enough to judge a leg, and to pay for that
EQUILIBRATED_STARTS = 8192  # that are made at once, so that memory does not grow with the paths
LEAST_BASIN_SHARE = 0.1  # of a core, that a user's basin must hold to be marked in alone
COMMITTOR_GAP = 1.0  # in ln p between value and estimate; it could move a committor of ½ by 0.23
BASIN_EDGE = 0.9  # the quantile of the value in a basin that stands for its edge
OCCUPATION_PATHS = 128, 1024, 2**15  # in a well: at least, for the default error bar, and at most
CHEAP_SHARE = 0.01  # of the budget; undriven paths that arrive for less need no legs
WAITING_SHARE = 1.5  # of the budget, for undriven paths where no chain of wells holds
ENTRY_ROUNDS = 5  # burn-ins within which a path from the start must have entered a core
UNEVEN_WAIT = 3.0  # the mean wait over the median, beyond which a note says so; 1.44 is usual
HOT_RARITY = 6.0  # −ln p of a leg at the heat from which a network begins: a few paths arrive
MEMORY_ERROR = 3.0  # times τ over a well's lifetime: what a chain of wells may leave out
SLOWEST_LEG = 2.0  # between isomers, over the quickest: all of them cross barriers of one kind
MOST_STARTS = 7.0  # times the usual, where a few rare ones matter; they then take half of the run
HIDDEN_DOUBT = 0.07  # that legs are taken to have beside waiting, where features leave much out
CORE_CEILING = 0.95  # the quantile of the value in a core, above which states are not marked
KEPT_NUMBERS = 2**24  # in the states of the undriven paths of one well
LONGEST_DURATION = 2**14  # steps of a typical leg, beyond which longer batches do not help
MISS_WORTH = 1.5  # below the start's value, so that the force stays finite at a set's edge
PASSAGE_LENGTHS = 32, 2048  # steps in a batch, at least and at most
NETWORK_LENGTH = 256  # the least for a network, whose value is slow to learn of a long wait
PASSAGE_BATCHES = 2  # in a typical path, so that few walkers stand idle
PASSAGE_WINDOWS = 8  # in a typical path, so that values cross it in a few updates
PRICE_RAMP = 0.01, 0.2  # a network's first share of it, and the part of the first stage to rise in
HOPELESS_VALUE = -4.0  # below it, an arrival is evidence against the value
UNEXPECTED_ARRIVALS = 10, 8.0  # a count, and a factor on those expected, that chance allows
SAMPLE_ROUNDS = 8  # of drawing more paths, for a force that seldom hits
SHOWN_LENGTHS = 5  # typical lengths of a path that is only looked at, which may never end
WHOLE_PATHS = 4  # typical paths' lengths in a batch, for a rule that has no value to go on from
NEGLIGIBLE = 1e-3  # a leg's share in the answer, below which its error is harmless
UNSOUND_FACTOR = 1e4  # by which a leg with unhealthy weights may be too low, with no map to ask

# ---- Molecules. Variables are read every 10 steps, or test_every. A stride is 20 steps.
UMBRELLA_WIDTH = 0.7  # of a window's move: wider springs could not hold a walker on a barrier
MOST_UMBRELLAS = 800  # beyond them, drawing one costs more than the steps of a small molecule
WIDEST_SPACING = 1.6  # in widths; then umbrellas widen, along features that the goal does not use
OUTREACH = 1.5  # widths from a visited state at which umbrellas are added, to pull walkers uphill
SIDEWAYS_HEAT = 2.5  # across a line of even spread, so that walkers find its lowest saddle
FIRST_LEVEL = 5.0  # in kT: about as high as the plain pilot paths get
PILOT_WEIGHT = 5.0  # of those paths, in revisions of the bias
LEVEL_STEP, LEVEL_MARGIN = 0.25, 2.5  # kT at each revision, and above the first arrival's level
HIGHEST_LEVEL = 80.0  # kT: a wait of the age of the universe is about 70
FLOOD_STRIDES, FLOOD_REVISIONS = 25, 5  # between revisions of the bias, and those in an update
ROUTE_SHARE = 0.7  # of the walkers' time between the basin and known routes; the rest seeks others
BEYOND = 0.8  # the committor at which the bias ends
MOLECULE_STEPS, MOLECULE_STDERR = 3e7, 0.07  # the cap and the aim: minutes for a few dozen atoms
MOLECULE_WALKERS = 16  # that are independent, for an error bar that is itself good to a fifth
WALKERS_TOGETHER, FEW_ATOMS = 4, 100  # in one task, where Python's share of the time would show
SETTLING_STEPS, SETTLING_FRICTION = 5000, 10.0  # in an update, and at least so many times 1 / γ
SETTLING_UPDATES = 2, 16  # of a rate: at least, and at most however weak the friction is
COMMON_ARRIVALS = 0.4  # the share of pilot paths beyond which waiting is cheaper than shooting
BASIN_RADII = 2.0, 1.3  # of a box: in a window's moves, and at most in standard deviations
SHOT_STRIDES = 100, 400  # of each walker in an update, while learning and while estimating
SHOT_SHARE = 0.35  # of the steps; the rest moves the walkers, whose mixing limits the error
LEAST_AIMS = 0.1, 0.01  # while learning, when the barrier's place is not yet sure, and afterwards
FIRST_PATIENCE = 20, 5000  # with a shot: times 1 / γ, and at least in steps
MOST_PATIENCE = 32  # times that, to which it grows for paths that are slow but in no well
MOST_MOLECULE_WELLS, MOST_CUT_OFF = 8, 0.01  # and the share of transitions that may be left out
MOST_OUTCOMES = 20_000  # that a committor is learnt from; more would only slow the checkpoints
LEARNING_UPDATES = 16, 100  # with shots: at least, and at most if walkers are slow to cross
TRIAL_UPDATES, LEAST_COUNTED = 4, 12  # that fix an estimate's length, and for an error bar
LENGTH_MARGIN = 1.15  # on a trial's variance, which is itself good to about a third
MISSED_AIM, LENGTH_GROWTH = 1.15, 1.5  # an error bar this far above the aim, or unsound data, go on
TASK_SIZE, LEAST_TASK_STEPS = 1_500_000, 1000  # atoms × steps: a few seconds on a core
PAUSE_SECONDS = 5.0  # after which an update begins no task, so that it can be saved or stopped
MIXED = 0.75  # the share of walkers that must have been in the basin and made a transition
MOST_KERNELS, SHOT_SPACING = 600, 1.2  # centres; their distance for a committor, in windows' moves
VALUE_SPACING = 0.7  # likewise for a value, which wider kernels would blur
WINDOW_UPDATES, WINDOW_CHANCE = 10, 0.3  # which give some ten windows to a centre
MOLECULE_POPULATION = 16, 256  # walkers for each unit of -ln p, and at most
POPULATIONS_AT_ONCE = 8  # in an update, which can keep as many processes busy
FORCE_GAIN = 1.0  # of kT ∇V: half of what suits an overdamped feature, since these have inertia
DRIVEN_SLOWNESS = 2.5  # the cost of a step of the CustomIntegrator, in plain ones
MOST_FREQUENT = 0.25  # chance of a shot in a stride, beyond which shots repeat each other
MOLECULE_BASIN_SHARE = 0.8  # of the pilot's states; the rest would reach toward the barrier
USUAL_MOLECULE_UPDATES = 50  # that the progress bar expects, until the estimate has begun
KEPT_PATHS = 400  # for the report

# ---- Exploring with cells. Costs are in steps of a small compiled system.
DEPTH = 14.0  # in kT beyond the way out: a trap that is rarer still is not looked for
DEPTH_MARGIN = 3.0  # by which cells are followed further, since their weights are rough
LEAST_DEPTH = 5.0  # a run that could not look so far warns of it
LEAST_EXPLORING = 6e7  # for chances that are good to a factor of 2 or so
EXPLORING_CAPS = {True: 6e8, False: 2e9}  # for a grid, and for a network, which trains for minutes
ROUND_COST, WALKER_COST = 100_000, 15  # Python's share of a round, and the sorting of a walker
STEPPED_COST = 5  # of a step that is not compiled
CELLS = {1: 400, 2: 1600, 3: 3000, 4: 3000}  # by coordinates: a solution takes longer with more
CELL_WIDTH = 0.7  # of a step's move, at first, so that walkers soon leave a cell
COARSENING = 1.5  # of cells that are too many; doubling would throw away too much detail
LEAST_LEVELS = 0.4  # of an equal share of cells along a coordinate, so that a slow one keeps some
LAYERS, LAYER_WALKERS = 4, 4  # in a cell, so that walkers climb a few kT within it
PUSH_COSTS = 0, 1.5, 10, 0, 50, 0, 1.5, 10  # in kT, for walkers in turn, so that some climb far
STEEPEST, STEEP_CELLS = 1.5, 0.75  # a move's squared drift over its variance, in so many cells
LONGEST_LAG = 256  # steps in a move, by when Python's share of a round has become small
LONG_SHARE, LONG_MOVE = 1 / 16, 64  # of the moves, and their lags: they take most of the steps
RUNAWAY = 1000  # cells in one move, which only an unstable step makes
LOST_SHARE = 0.02  # of the paths that may run away without a warning; the map is no more exact
STRETCH, STRETCH_SHARE = 12, 0.05  # rounds between solutions, and at least this share of all
KEPT_STRETCHES = 3  # in a solution, and that must find nothing new; older moves had worse weights
STRAGGLERS = 0.002  # the share of the cells that may still be new when exploring ends

# ---- Cells under a horizon
SLICES, RELAXATIONS = (96, 768), 10  # usually and at most; and a slice's length, where that allows
SLICE_CELLS = {1: 60, 2: 250, 3: 600, 4: 1000}  # by variables; training mends what they blur
PARENT_POWER = 0.5  # on a walker's share of its cell, for the chance that a move starts from it
SWEEP_DEPTH = 40.0  # in kT; further down, a few lucky walkers would decide the map
SWEEP_HEATS = [2.0**level for level in range(8)]  # until the paths that matter lie above that depth
LEAST_ARRIVALS = (
    16  # of a sweep's walkers; with fewer, its value has holes that no force would fill
)
QUICK_LAGS = 3  # times the usual, in a sweep that only seeks that heat
START_TIMES = 48  # of training paths, so that every knot in time has some
STRETCH_SLICES, STRETCH_WINDOWS = 24, 5  # in such a path, which can then cross a barrier
STRETCH_RATES = 2.0  # times the usual, since more paths then train fewer knots
STRETCHES = 12.7  # in a pass back over the horizon; not whole, so that every start has its turn
WHOLE_EVERY = 4  # updates, to show progress and to adapt the reward

# ---- The wells and routes of a map
LEAST_LIFETIME = 2000  # steps; a path simply waits in a well that holds it for less
LEAST_SEPARATION = 3  # a well's lifetime over the time to cross it; with no barrier it is 1 or 2
SEPARATION = 30  # the same, beyond which paths forget their entry
MOST_DIPS, LEAST_DIP = 4, 100  # that are tried for a hidden well, and the steps that they must hold
LINGERING, HELD_SHARE = 8, 0.1  # times the map's time, after which so many paths cannot be chance
WAITED_PATHS = 4000  # that a fair error bar needs, where paths wait in a well on the way
MOST_WELLS = 32  # each needs a force of its own
WELL_PATHS = 128  # that settle in a well
KEPT_STATES = 2048  # of a well, and of a goal's routes
CORE_CELLS, CORE_STATES = 4, 20  # cells in a standard deviation, while each holds so many states
LEAST_SLOPE = 1e-4  # of the answer in a leg's log, by the map, for that leg to be measured
LIKELY_JUMP = 0.02  # a share of the exits that is measured in any case
SKIPPING = 3e-3  # of the way through a well, below which a leg that skips it is left out
ROUTE_POWER = 0.15  # on a cell's share of the paths, for training paths' starts: nearly even
STEEPNESSES = 0.2, 10.0  # the range that favours a cell as such a start, so that flat ones get some
SMOOTHING = 0.05  # of a first value: it fills the gaps between cells, and hardly bends the rest
FIRST_UPDATES, FIRST_STEPS, FIRST_RATE = 24, 4, 0.6  # in which a first force follows that value
FIRST_PASSES = 3  # over the times at which it starts, at least

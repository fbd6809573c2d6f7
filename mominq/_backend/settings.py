"""The tolerances and caps of every search, each with its reason.

Whatever defines a method, such as a paper's tuning value, stands beside its equation instead, and a solver
keeps the tolerances of its own arithmetic. Heights are in standard errors, and lengths in standard
coordinates, unless a comment says otherwise.
"""

from typing import NamedTuple

# Rounding

#: A floor under a divisor, which changes nothing but 0.
TINY = 1e-300
#: Shares of the largest number involved that one operation leaves, and that a factorization does.
LAST_BITS, ROUNDOFF = 1e-14, 1e-12
#: A slope below this share of the others is what finite differences leave of none.
NO_SLOPE = 1e-10
#: An eigenvalue of a covariance in standard units below this is 0: squaring halves the digits.
NO_VARIANCE = 1e-9
#: For the same reason, a standard deviation below this share of its usual size is 0; and a GMM error below
#: the second.
NO_SD, NO_ERROR = 1e-6, 1e-7
#: In standard coordinates, a standard deviation or a bend below this is rounding.
NO_NOISE = 1e-11
#: The ridge that lets a singular correlation matrix be factored, and so the least eigenvalue that counts.
SINGULAR = 1e-8
#: A unit vector this near to a subspace is in it, and two that are within the second are one. Both have been
#: through an inverse, which costs digits.
NO_ANGLE, SAME_DIRECTION = 1e-6, 1e-7
#: A weight in a positive combination, or a pin's speed, below this is the solver's noise.
NO_WEIGHT = 1e-7
#: A point meets a linear constraint within this distance, which is what the solvers verify.
FEASIBLE = 1e-9
#: So a row binds if its slack is below the first, and a point is in a space if it is within the second.
ON_CONSTRAINT, INSIDE = 1e-8, 1e-7
#: A vertex is exact to more digits than a solver verifies. This near to a limit, it is on it.
ON_LIMIT = 1e-10
#: The inverse of a vertex's rows has no digits left beyond this size.
WORST_CONDITION = 1e8
#: Values are rounded so before they are sorted, so that rounding cannot break a tie.
TIE_DECIMALS = 6
#: Roots of closed forms, and the logarithm of a p-value, are found to far more digits than are ever printed.
ROOT_PRECISION, PVALUE_PRECISION = 1e-14, 1e-9
#: A p-value below this is reported as 0. Its quantile is 30 standard errors out.
SMALLEST_ALPHA = 1e-200
#: A moment this slack cannot bind, and the second stands for infinity. Larger numbers would cost digits.
SLACKEST, OFF_THE_SCALE = 1e4, 1e6

# Local searches

#: A gain below this share of the value ends a descent: it is about what SLSQP resolves.
STALLED = 1e-6
#: One percent is near enough for whatever only leads to a start or a later check.
ROUGH = 1e-2
#: A move this short is no move, and a point this near to a constraint may stand for one on it.
STAYS_PUT = 1e-4
#: A solver's word that it has converged counts only within this many natural steps, where its metric holds.
TRUSTED_STEPS = 3
#: A point within this share of a box's width from its side is on it: a solver stops about that short.
AT_SIDE = 1e-3

# Level sets

#: How far above its level a solver's point may be: about what SLSQP and HiGHS reach on studentized rows.
LEVEL_TOLERANCE = 1e-6
#: A point passes if it is this little above its critical value. Climbs aim lower by the larger tolerance.
PASSING = LEVEL_TOLERANCE / 10
#: A row is scaled as if its moment had at least this share of its usual sd, or it would be too long to solve.
LEAST_ROW_SD = 1e-4
#: Halvings that bring a point which a solver left outside back to within a millionth of the edge.
BISECTIONS = 20
#: A natural step moves the moments by about this much, which is the width of a usual confidence set.
NATURAL_STEP = 5.0
#: Tangent programs converge in a few rounds, but slowly along a weakly identified direction.
MOST_TANGENTS = 60
#: Far away each goes ten times further or more and gains less, so the digits last for no more than this many.
TANGENTS_LEFT = 8
#: A search's metric is only right nearby, so it is run again from where it stopped, this often at most.
MOST_CLIMBS, MOST_DESCENTS = 6, 10

# Unbounded directions

#: The search box grows by this factor whenever a search touches it.
WIDENING = 30.0
#: The boxes that every climb tries. Three gains in a row tell a finite limit from an escape.
WIDENINGS = (30.0, 1e3, 3e4)
#: This many boxes away, affine moments have reached their limits at infinity and still have digits.
FAR = 1e4
#: Far pieces are sought this many boxes away, which leaves room to follow them further.
FAR_PIECE = FAR / 100
#: A side of the user's box this many of our boxes away says nothing of the scale, so searches start in ours.
DISTANT = 1e6
#: The widest box, for parameters in very large units. HiGHS refuses larger entries.
FARTHEST = 1e15
#: A pole counts as next to a point within this distance, which no sample could resolve.
POLE_RADIUS = 0.05
#: Each zoom looks at least four times closer, so a smooth target's second differences shrink 16-fold. Those
#: next to a pole grow, and a logarithm's keep their size. Eleven zooms reach the last digits.
POLE_ZOOMS, SMOOTH_SHRINKING = 11, 8.0
#: At a pole, the last zoom's typical bend is at least this share of an early one's.
POLE_BEND = 0.2
#: Towards a pole, each equal step gains this much more than the last. For a logarithm it is 1.7.
POLE_STEEPENING = 1.2
#: A climb that ends where the target is this many times as steep as at its start is taken up again.
STEEPER = 10.0
#: A scan looks for a pole or a ray once it has accepted a value this many steps out; nearer is a waste.
FAR_STEPS = 20.0
#: Steps, each four times as long as the last, that take a ray of bounded moments a million errors out.
RAY_STEPS = 10

# Minima

#: A sum of squares below this is 0, and a GMM criterion below the second: the solvers cannot tell less.
ZERO_SQUARES, NEGLIGIBLE = 1e-8, 1e-6
#: A GMM criterion this close to its minimum is at it, as far as a search along a target can tell.
TIED = 10 * NEGLIGIBLE
#: Two heights this close are one, and a ridge this low parts no valleys, as no level set would show it.
SAME_HEIGHT = 1e-3
#: Where to look for a ridge between two minima. The shares are uneven so that no symmetry hides one.
RIDGE_SHARES = (0.47, 0.23, 0.79, 0.05, 0.62, 0.35)
#: A descent that comes this near to a known minimum would end there.
MERGE_DISTANCE = 0.3
#: It takes this many steps as long as the first to cross the box, which keeps a descent in its valley.
FIRST_STEPS = 20
#: Where the moments can be made as slack as one likes, this is slack enough for any moment selection.
SLACK_ENOUGH = -5.0
#: From this violation on, it matters to the verdict on an affine model whether a distant point fits better.
POOR_FIT = 1.0
#: Points at which the moments are screened for valleys. Each costs one evaluation, and no descent.
SOBOL_POINTS = 512
#: They make this many jobs, each worth sending. With the first descent, 2, 4 or 8 workers get equal shares.
SCREEN_JOBS = 7
#: Up to this many parameters the corners are screened too: a piece there has the least of its valley inside.
MOST_CORNERED = 4
#: So few parameters get this many times the points, if the moments are curved and quick.
DENSER = 4
#: Every search starts from each valley, so their number is capped; more tightly above four parameters.
MOST_MODES, MOST_MODES_IF_LARGE = 24, 10
#: Axes along which an outline, or far points, are sought. Each takes two searches.
MOST_AXES = 12
#: Points of the outline from which a target is climbed again. Later ones repeat the earlier.
MOST_RESTARTS = 6
#: Scattered starts for GMM, in opposite pairs. Each descent takes many passes over the data.
GMM_STARTS = 6
#: Gauss-Newton converges in a few steps or not at all, and a quasi-Newton search then takes over.
MOST_NEWTON_STEPS, MOST_HALVINGS = 30, 12
#: A Gauss-Newton step must deliver this share of what it promised (Armijo's rule).
SUFFICIENT_FALL = 0.1
#: Curved constraints cost at least this share of the slope, so that a step that gains nothing nears them.
LEAST_PENALTY = 1e-3
#: A GMM descent stops at a gain of this share of its value, well under what counts as a tie.
GMM_STALLED = NEGLIGIBLE / 10
#: Minima of the first step go on to the second if within twice the least plus this. Their weights are rough.
FIRST_STEP_MARGIN = 10.0
#: Points at which the way from the outline to the best fit is checked for a ridge.
SLOPE_POINTS = 12
#: A valley of a problem's draft is taken up if it is within this many standard errors of being kept.
DRAFT_ERROR = 2.0
#: Valleys are kept for sets down to this level, and outlines are drawn for the second.
LEAST_ALPHA, USUAL_ALPHA = 1e-3, 0.05
#: Starts nearer than this share of the outline are one, and this much moves a start off a saddle point.
NUDGE = 1e-3
#: Over a move this short, tangents are not worth differencing again.
SAME_TANGENTS = 2e-4
#: A GMM descent that comes this near to a lower minimum, in units of 1 / √n, would end there.
GMM_MERGE_DISTANCE = 0.1
#: Under a null, a GMM descent stops at a gain of this share of the statistic: less than a scan resolves.
GMM_PRECISION = 1e-4
#: Under a null, a descent is given up if this many steps as good as its next would not reach a known minimum.
TOO_SLOW = 300
#: The lengths of the chords along which a user's residuals must be straight to count as linear.
CHORDS = (1.0,) * 3 + (30.0,) * 3 + (1e4,) * 3
#: Reweightings of the rough quantile regression from which a search starts. It need not converge.
PILOT_ROUNDS = 30
#: Halvings of a quantile's bandwidth against its bias. Further ones would leave the search no slope.
MOST_NARROWINGS = 8
#: A quantile's search passes through bandwidths this many times wider, which have fewer local minima.
COARSER = (12.0, 3.5)
#: A local GMM search looks this many times the size of its start away, which no step of it would go.
LOCAL_REACH = 10.0
#: A GMM descent that has not settled, and is this far above another, is given up.
HOPELESS_DESCENT = 3.0

# Maximizing a target

#: A climb has settled when its level is this close to the critical value, well under the draws' own noise.
LEVEL_STEP = 4e-3
#: Outside the first search box t is near its limit at infinity and nearly flat, so an end needs a finer step.
FAR_LEVEL_STEP = 2e-5
#: If the best fit is less than this under its critical value, the step shrinks in proportion.
USUAL_ROOM = 0.5
#: A first level lies at least this far above its start, so that the climb has room to move.
ABOVE_START = 0.1
#: A gain is pursued if it is this share of the distance from the best fit, or the second of a standard error.
RESOLUTION, PRECISION = 4e-3, 0.05
#: A peak is as good as one that is higher by this share of the distance from the best fit.
SETTLED_SHARE = 1e-3
#: Points this near, in every moment and coordinate, have the same critical value but for the draws' noise.
SAME_PLACE = 0.2
#: A climb whose moments are that near to those of a peak, and which is within this many 1 / √n, ends there.
ARRIVED = 3.0
#: If a move leaves this share of the bracket on the level, the next one bisects it.
SLOW_BRACKET = 0.7
#: Until some point has passed, c is followed down this often first, as a leap down may lose the piece.
MOST_RETREATS = 3
#: Enough levels for a bisection to either step.
MOST_LEVELS = 24
#: Each step aside that pays is followed by another. Their gains shrink fast.
MOST_STEPS_ASIDE = 6
#: Valleys past an end that are searched for slivers, if their floor falls short by less than the second.
MOST_SLIVERS, SLIVER_REACH = 4, 0.5
#: Each is followed along every axis to these heights above its floor. A critical value that is higher there
#: by the second is a lead.
SLIVER_RISES, SLIVER_LEAD = (0.08, 0.16, 0.28), 0.02
#: Leads that are followed in a valley, and the points that are tried from each, for each parameter.
MOST_LEADS, SLIVER_TRIES = 3, 15
#: Looks past an end, each this many times as far as the last that succeeded; and their scattered starts.
MOST_LOOKS, LOOK_GROWTH, MOST_PAST = 12, 2.0, 4
#: A sweep across a valley tests this many even points each way, having found its length in growing steps.
SWEEP_POINTS, SWEEP_GROWTH = 6, 4.0
#: It halves a stretch whose higher critical value is within this of its lower statistic. That margin is for a
#: bump between its ends, and so falls by the second with each halving, of which the third are enough.
SWEEP_DOUBT, DOUBT_FALLS, SWEEP_HALVINGS = 0.05, 4.0, 5
#: Ridges of the critical value that a sweep tests, the nearest first.
MOST_RIDGES = 3
#: E-A-M's tolerance, as a share of the target's range over a level set that holds the confidence set.
EAM_TOLERANCE = 2e-3
#: A level set is filled with this many points on each stretch of a line, or else with those at these shares.
FILLING_LINE, FILLING_SHARES = 24, (0.15, 0.5, 1.0)

# Making slack moments bind

#: A pin is held this far inside its threshold, so that a solver's error cannot release it.
PIN_MARGIN = 1e-4
#: A face of the parameter space counts as touched within this distance, in units of 1 / √n.
TOUCHING = 1e-2
#: A step this long weighs as much as one standard error of the statistic, which picks the nearest optimum.
FREE_STEP = 1e3
#: A row that bears less than this share of the largest force does not hold the point.
NO_FORCE = 1e-3
#: Gauges that are screened, the nearest first. Each takes one small program.
MOST_GAUGES = 60
#: Where the tangents miss the moments by this much, the critical value there says nothing about the set.
FAR_OFF = 3.0
#: From this many moments on, new draws cost as much as their critical value. A forecast then does without
#: while no standard deviation has changed by the second share, which moves the value by far less than noise.
MANY_MOMENTS, SAME_NOISE = 40, 0.15


class Effort(NamedTuple):
    """How hard to look for a set of pins."""

    #: How many sets of one pin, two pins and so on are weighed.
    widths: tuple[int, ...]
    #: From this many pins on, fewer such sets may be, after bundles that use up these shares of the gain.
    many: int
    widths_if_many: tuple[int, ...]
    bundles: tuple[float, ...]
    #: A set that falls short by this much is still proposed, as the tangent may be wrong.
    doubt: float
    #: A shortfall beyond this is not worked out, and its set gets no further pin.
    reach: float


#: An end steps aside again after each success, and its critical values are dear. A value gets one search.
AT_AN_END = Effort((6, 2), 12, (4,), (0.2,), 0.0, 0.02)
AT_A_VALUE = Effort((8, 4, 4, 3, 3, 2), 3, (8, 4, 4, 3, 3, 2), (0.1, 0.4, 0.8), 0.02, float("inf"))
#: Lines through an end along which neither target nor statistic changes, and whose two ends are tried.
MOST_FLAT_LINES = 2
#: Proposals that are solved exactly at one value. They come best first.
MOST_EXACT_SOLVES = 4
#: The count of binding moments starts from this many corners, and stops after this many pins fail in a row.
MOST_CORNERS_COUNTED, MOST_FAILED_PINS = 8, 4

# Inverting a test. Distances are in steps, each about one standard error of the target.

#: How closely an edge is located: to the third digit of a standard error.
EDGE_PRECISION = 1e-3
#: A test that needs no search is cheap, so its edges are located to more digits than a table prints.
EXACT_EDGE = 1e-6
#: Its scan tries the values at which the largest moment reaches each of these levels. If it never falls so
#: low, the first of the higher ones that it does reach shows where it fits best.
EXACT_LEVELS = (0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5)
HIGHER_LEVELS = (5.0, 10.0, 100.0, 1e4)
#: A row binds within this many standard errors of a quadratic program's solution, which is a hundred times
#: its error. That program takes a few vertices for each row that binds, and the second is far more.
BINDS, MOST_GENERATED = 1e-6, 5000
#: Where to look for pieces that weak identification cuts off. A set that reaches the last is unbounded.
FAR_VALUES = (30.0, 1e3, 1e6)
#: Values tried between the outermost anchors, which only an empty or broken set needs.
MOST_INNER = 24
#: A step is at least this share of the estimated range, and a range below this share of a step is a point.
NO_WIDTH = 1e-6
#: A GMM step is at least this share of what a coordinate of unit variance would give.
LEAST_CHANGE = 1e-3
#: A target that can gain under this share of its usual change nearby is held by the parameter space.
NO_ROOM = 0.1
#: Where the way from a start to a known minimum is checked for a ridge.
PATH_SHARES = (0.0, 0.2, 0.45, 0.7, 0.9)
#: The scan takes this many even steps before it lengthens them; more among rejections, where a jump in the
#: critical value can open a short piece.
EVEN_STEPS, EVEN_IF_REJECTED = 4, 12
#: With no ceiling known, the scan stops where the statistic is this many times any critical value seen.
HOPELESS_RATIO = 1.5
#: Where to look past an edge, in case the critical value jumps up there.
OVERSHOOTS = (0.1, 0.3)
#: Where to look beside a value that is rejected by less than the second, for the nearest two such values.
BESIDE_MISS, SLIGHT_MISS, MOST_MISSES = (-0.5, -0.25, 0.25, 0.5), 0.1, 2
#: Each look past an edge that is accepted calls for a new bracket.
MOST_BRACKETS = 8
#: Scans, each after a lower minimum overturned the one before. The last uses every start at every value.
MOST_SCANS = 4
#: Minima that are followed from one value to the next, and landmarks that join them.
MOST_BRANCHES = 4
#: Points of the outline, on each side of a curved target, that are landmarks; and those tried behind a ridge.
MOST_CORNERS, MOST_DETOURS = 3, 2
#: The level set that holds every accepted point lies this far above the test's ceiling.
HEADROOM = 0.5
#: A start may move this many search boxes away to reach a value of a curved target.
FARTHEST_START = 1e3
#: E-A-M's box reaches this far past the anchors. Its tolerance can be coarse, as each end is bracketed after.
EAM_MARGIN, EAM_STEP = 6.0, 0.25
#: Against the size of a target's terms: what rounding leaves, and the last digit of a limit that was typed.
ROUNDING, LAST_DIGIT = 1e-13, 1e-7

# Regions of two targets

#: The coarse lattice is halved this often; twice more if under the second share of its nodes is accepted.
HALVINGS, SLIVER = 2, 0.02
#: Neighbouring nodes share a job, since each starts from the one before. The split ignores the workers.
BATCH_NODES, MOST_BATCHES = 8, 64
#: Values tried between the anchors when only the range of each target is wanted.
RANGE_POINTS = 8
#: Beyond this correlation a region could fall between the nodes, so its lattice is sheared.
THIN = 0.9
#: On an open side, a picture reaches at least this many steps past the best fit.
OPEN_STEPS = 20.0
#: Corners of the estimated set that lend their normals to a polygon. Each side raises its critical value.
MOST_SET_CORNERS = 16
#: Rounds that push out each side of an estimated set, and the share of its extent that makes a new corner.
HULL_ROUNDS, HULL_RESOLUTION = 4, 1e-3

# Programs for each draw

#: During a scan, only a critical value between these multiples of the statistic is computed exactly.
CLOSE_CALL = (0.75, 1.6)
#: Nor is one that the statistic exceeds by this much, which is well past a near miss.
CLEAR_MISS = 0.3
#: The profile's ceiling is found at the best fit, and is raised by this factor for correlations elsewhere.
CEILING_FACTOR = 1.25
#: With fewer clusters for each moment, the inverse of their covariance is too noisy to weight them by.
CLUSTERS_PER_MOMENT = 20
#: Valleys from which draws descend, and inequalities that are released one by one. Fewer only lengthen.
MOST_VALLEYS, MOST_RELEASES = 3, 4
#: An inequality is released to this multiple of the threshold, so that falling back leaves it beyond.
PUSH_PAST = 1.1
#: Steps that a penalized draw takes. Each must promise the second share of its value to be evaluated.
MOST_DRAW_STEPS, WORTHWHILE = 8, 1e-3
#: A draw is followed only while its step promises less than this multiple of a bound from elsewhere.
HOPEFUL = 1.25
#: What it costs a draw at first to cross the whole box, in units of the criterion, if the moments are curved.
DAMPING = 1e-2
#: The shared Jacobian no longer serves a draw once it mispredicts the violations by this much.
BENT = 0.1
#: In a draw's step, constraints are rows this heavy, and the ridge only keeps the system regular.
WALL_WEIGHT, STEP_RIDGE = 1e4, 1e-5
#: The ridge of a step back to curved constraints, which need only be short.
RETURN_RIDGE = 1e-2
#: The ridge on the correlation of violated moments, which may be singular, when they are recentred.
RECENTRING_RIDGE = 1e-3
#: How well a draw's point meets linear and curved constraints, in natural steps.
LINEAR_TOLERANCE, SMOOTH_TOLERANCE = 1e-6, 1e-3
#: No draw moves this many natural steps, so faces further away are left out.
OUT_OF_REACH = 30.0
#: Corrections that bring a draw's step back to curved constraints. One that fails keeps its last safe step.
MOST_CORRECTIONS = 12
#: Solved GMM draws that lend their steps to bound the others. More cost more than the solves that they spare;
#: sooner so where those are compiled.
MOST_LENT, MOST_LENT_IF_QUICK = 128, 4
#: The set of near minimizers is sampled along this many flat directions, at these shares of their reach.
FLAT_DIRECTIONS, RUNGS = 3, (1.0, 0.3, 0.1)
#: Vertices that a curved target follows over a flat GMM criterion. They only give the scan its anchors.
MOST_VERTICES = 5
#: A bend of a constraint that counts as none, and how well a GMM draw's step must meet a curved one.
STRAIGHT = 1e-4
#: A step that meets a constraint with this many tolerances to spare has stopped short of it.
ROOM_TO_SPARE = 100
#: The parts of a draw that are followed, in turn, where the constraints bend too much for the whole.
DRAW_SHARES = (1.0, 0.5, 0.2)
#: A correction of this share of a step leaves it about one percent short of the best. Beyond that it is
#: polished, in problems small enough for a solver to take the draws one by one.
SHARP, MOST_PARAMS_TO_POLISH = 0.06, 12
#: The smooth norm that stands for the largest entry while a step is polished.
NEARLY_LARGEST = 50.0

# Functions with steps

#: A function jumps if this share of its change along a way is left after so many halvings of the way.
SMALLEST_JUMP, JUMP_HALVINGS = 1e-6, 40
#: Where a function is flat, jumps are sought on chords this many times longer.
CHORD_STRETCHES = (1.0, 10.0, 100.0, 1e4)
#: A target is also tried on chords this long, which reach across most identified sets.
TARGET_CHORD = 0.5
#: A secant spans this many standard errors: as many as a confidence set, and enough rows to quiet its noise.
CHORD_ERRORS = 6.0
#: A chord's length changes by at most the square of this in one try. The tries span ten orders of magnitude.
CHORD_GROWTH, CHORD_TRIES = 4.0, 9
#: Each turn of the chords improves their condition sixteenfold.
CHORD_TURNS = 3
#: Steps on secants come within the noise of single rows in a few rounds, unless they start very far off.
MOST_SECANT_STEPS = 25
#: The distances at which points all round are tried, and how often a success repeats one.
POLL_RADII, MOST_POLLS = (1.0, 0.4, 0.15, 0.05), 12
#: Directions of a poll for each free parameter, besides the axes.
POLL_DIRECTIONS = 4
#: Single rows make ridges about this high, which part no valleys. A criterion this low is as good as 0.
STEP_RIDGES = 0.5
#: An edge is located to this share of a standard error, within which single rows decide.
ROUGH_EDGE = 0.01
#: A point that fits this badly is polled only coarsely: no detail could bring it near a critical value.
HOPELESS_FIT = 12.0
#: While a climb steers, a standard error of violation costs this many of the target.
VIOLATION_PRICE = 3.0
#: A walk along margins changes its steps by this factor, and so reaches `FAR` well within the second.
WALK_GROWTH, MOST_WALK_STEPS = 4.0, 80
#: A walk starts from the peaks of smoothed moments, with these shares of the bandwidth of their slopes.
RAMP_SHARES = (1.0, 0.3, 0.1)
#: Walks from different starts end about this far apart, so no smaller gain is pursued.
MARGIN_ROUGHNESS = 0.2
#: Among large steps, so many lines are tried in a round, among at most the second number of walls.
CORNER_LINES, MOST_WALLS = 120, 160
#: A line's walls are drawn from the nearest, within about these many for each parameter.
WALL_SPREADS = (0.5, 1.5, 4.0, 10.0)
#: Margins that rest on many rows are straight over this many standard errors.
STRAIGHT_MARGINS = 12.0

# Sets in many pieces

#: From this many separate pieces on, there may be more than the usual starts find.
CROWDED = 4
#: Among hundreds of moments, the critical value is seldom below the quantile that this chance gives.
LIKELY_PASSED = 0.005
#: Further starts come in rounds of at least this many, until one finds nothing or the second number is known.
ROUND_OF_STARTS, MOST_PIECES = 32, 100
#: Searches for a piece beyond the best end so far. Each that succeeds is followed by another.
MOST_LEAPS = 12
#: They look past the end by this share of its distance from the best fit, to be clear of its own piece.
LEAP_SHARE = 0.05

# Controls

#: A canonical correlation with the instruments above this makes a combination of regressors exogenous. The
#: moments stay valid if it only nearly is.
EXOGENOUS = 1 - 1e-9
#: A target or a restriction that loads on a control by less than this share does so only by rounding.
UNTOUCHED = 1e-9
#: Where a user's function is tried, and how far each parameter is moved: from inside any interval to far out.
PROBE_SIZES = (0.01, 0.1, 1.0, 10.0) * 4
#: Points at which a function of one coefficient must be monotone: about fifty to a standard error.
MONOTONE_POINTS = 257

# Cutting planes for interval regression. Leaving one out can only widen an answer.

#: Targets that share a pass over the data, few enough for their weights to fit in memory.
TARGETS_AT_ONCE = 512
#: Rows that are enough to see that instruments take too many values for cells.
FIRST_LOOK = 20_000
#: Rows of the restrictions, the nearest first, that get a direction. A shape on a grid has hundreds.
MOST_RESTRICTION_ROWS = 24
#: Directions around the plane of two targets, so that their joint region is more than a box.
FAN = 8
#: Rounds of cuts for a curved question. A cut that moves a point by less than the second is not worth one.
MOST_CUTS, SHALLOW = 40, 2e-5
#: Each split of the rows' sums doubles them at most, so this many can only mean that the program cycles.
MOST_SPLITS = 200
#: Shifted samples on which rival cuts are sought, until the second number in a row find nothing new.
MOST_RIVALS, PATIENCE = 40, 12
#: At an end, the cuts found so far are then pushed back by twice a shift's size. A rival shows at once.
HANDICAP, HANDICAP_RIDGE, PATIENCE_WITH_HANDICAP = 6.0, 0.1, 2
#: The shifts are this many times the sampling error, so that they undo the sample's own.
RIVAL_SPREAD = 3.0
#: Directions with a larger cosine have nearly the same error.
ALIKE = 0.98

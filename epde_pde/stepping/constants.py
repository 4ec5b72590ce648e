"""The tuned numbers of step control, each with what it trades. docs/method.md uses them."""

# The tolerance

# Without atol, a field is followed down to this share of its usual size. Less would spend steps on
# tails that nobody plots.
DEPTH = 1e-3
# An estimate is trusted from so many times its own rounding on. With less, rounding could keep a
# step from growing; with more, the tightest tolerances would be missed.
HEADROOM = 30.0
# A sample of the rounding serves steps within this factor of its own. Less would take more solves.
SAME_NOISE = 2.5
# In this first share of the span, a field that is near its rounding may yet grow, and gets no
# warning. More would hide real ones.
EARLY = 0.1

# The estimate

# A step's error is taken to repeat so many times for each step so far, and so many times more.
# Fewer would save steps, and let errors add up over many decades of time.
REPEATS, EXTRA_REPEATS = 3, 20
# A method counts this share of those errors, as most steps err by far less than they may. More
# would take more steps; less would miss the tolerance on long oscillations.
BDF_SHARE, RADAU_SHARE = 1 / 2, 1 / 6

# The controller

SAFETY = 0.85  # nearer 1 takes longer steps, and has more of them rejected
# A step is at most so many times the last, or for Radau so many times its age. More would leave
# the start sooner, and predict the next step worse.
MOST_GROWTH, MOST_AGEING = 10.0, 50.0
# A step grows by this factor or not at all, where a factorization is cheap and where it is dear.
# More would trade steps for factorizations.
LEAST_GROWTH = {False: 1.2, True: 1.8}
# A rejected step is cut by a factor in this range. A wider one would trust a failed estimate more.
CUTS = 0.2, 0.7
# No step exceeds this share of the span. A larger one could pass over a pulse in the data.
LONGEST_STEP = 1 / 8

# The start

# From this share of the span on, steps are accurate even if nobody looks. A later time would save
# steps, but would rely on early errors to fade, and an unstable phase magnifies them.
LONGEST_WARM_UP = 1e-3
# Each of a dozen e-folds of time in a warm-up may use this share of the tolerance.
WARM_UP_SHARE = 0.1
# The relative accuracy of all that need only be rough: a warm-up's u, and an estimate's solve. More
# would be quicker, but a warm-up might meet states that u never takes.
ROUGH_ACCURACY = 1e-2
# A start that follows the jump under a bounded kernel begins at this share of the time that the
# jump takes. More would save steps, and might find a false root.
WITHIN_A_JUMP = 1e-6
# While the time cannot yet show the age, a step is at least this share of it. Less would follow the
# rounding of t; more would lose accuracy after a start far from t = 0.
FINEST_STEP = 1 / 64

# Giving up

# A start is given up after so many failures of Newton's method. More would only delay the error.
MOST_FAILURES = 6
# The pace is judged after so many attempts. Fewer would give up sooner, and more often wrongly.
WINDOW = 300
# A window is rough if this share of its attempts is rejected. Less would include smooth solutions.
ROUGH_SHARE = 0.1
# A run ends after so many slow windows in a row, if few steps are rejected and if many are. The
# first must be enough to pass a sharp front at a tight tolerance.
SLOW_WINDOWS = {False: 30, True: 3}
# A field blows up if it doubles in steps below this share of their age. More would include fronts.
REGULAR_STEP = 1e-7
# A failure within this share of a warm-up is put down to the jump under a bounded kernel. More
# would blame the jump for later failures too.
INSTANT = 1e-12

# Looking at the equations

# So many solves go into a search for eigenvalues. Fewer would miss those that lie near the others.
KRYLOV_VECTORS = 8
# So many trial steps, each ⅔ of the last, look for the rounding that is to come. Fewer could pass
# over a pulse.
TRIAL_STEPS = 6

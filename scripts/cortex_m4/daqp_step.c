/* DAQP on the condensed problem of ordinary_mpc.py, called as its authors' generated code calls it.
 *
 * A step updates the bounds, and solves from the last working set and its factorisation.
 */
#include "auxiliary.h"
#include "daqp.h"
#include "peer.h"

static DAQPSettings settings = {
    .primal_tol = TOLERANCE,
    .dual_tol = DAQP_DEFAULT_DUAL_TOL,
    .zero_tol = DAQP_DEFAULT_ZERO_TOL,
    .pivot_tol = DAQP_DEFAULT_PIVOT_TOL,
    .progress_tol = DAQP_DEFAULT_PROG_TOL,
    .cycle_tol = DAQP_DEFAULT_CYCLE_TOL,
    .iter_limit = DAQP_DEFAULT_ITER_LIMIT,
    .fval_bound = DAQP_INF,
    .sing_tol = DAQP_DEFAULT_SING_TOL,
    .refactor_tol = DAQP_DEFAULT_REFACTOR_TOL,
};

static float row_lower[ROWS], row_upper[ROWS], products[ROWS - SIMPLE_ROWS], v[VARIABLES];
static float multipliers[2][VARIABLES + 1], scratch[2][VARIABLES + 1];
static float L[(VARIABLES + 1) * (VARIABLES + 2) / 2], D[VARIABLES + 1];
static int senses[ROWS], working_set[VARIABLES + 1];

static DAQPWorkspace work = {
    .n = VARIABLES, .m = ROWS, .ms = SIMPLE_ROWS, .settings = &settings,
    .Rinv = (float *)triangle, .M = (float *)M, .scaling = (float *)scales,
    .dlower = row_lower, .dupper = row_upper, .Mu = products, .sense = senses, .u = v,
    .lam = multipliers[0], .lam_star = multipliers[1], .xldl = scratch[0], .zldl = scratch[1],
    .L = L, .D = D, .WS = working_set,
};

void controller_init(exchange *signals)
{
    (void)signals;
    reset_daqp_workspace(&work);
}

void controller_step(exchange *signals)
{
    for (int row = 0; row < ROWS; row++) {
        const float shift = of_signals(S[row], signals);
        row_lower[row] = lower[row] - shift;
        row_upper[row] = upper[row] - shift;
    }
    work.reuse_ind = 0; /* what it kept of the old bounds is stale */
    const int flag = daqp_ldp(&work);
    signals->status = flag > 0 ? OPTIMAL : flag == DAQP_EXIT_INFEASIBLE ? INFEASIBLE : UNSOLVED;
    signals->iterations = work.iterations;

    const int used = sizeof of_v[0] / sizeof(float);
    for (int i = 0; i < INPUTS; i++) {
        const float input
            = dot(of_v[i], v + VARIABLES - used, used) + of_signals(of_parameter[i], signals);
        set_input(signals, i, input);
    }
    if (flag <= 0) {
        daqp_deactivate_constraints(&work);
    }
}

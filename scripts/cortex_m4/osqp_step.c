/* OSQP's generated code on the sparse problem of ordinary_mpc.py.
 *
 * A step updates the vectors, and solves from the last iterate with the stored factorisation.
 */
#include <string.h>

#include "osqp.h"
#include "peer.h"
#include "workspace.h"

static float row_lower[ROWS], row_upper[ROWS], q[VARIABLES];

void controller_init(exchange *signals)
{
    (void)signals;
    memcpy(row_lower, lower, sizeof lower);
    memcpy(row_upper, upper, sizeof upper);
}

void controller_step(exchange *signals)
{
    for (int i = 0; i < STATES; i++) {
        row_lower[i] = row_upper[i] = dot(of_state[i], signals->y, STATES);
    }
    for (int i = 0; i < VARIABLES; i++) {
        q[i] = of_signals(linear[i], signals);
    }
    osqp_update_data_vec(&solver, q, row_lower, row_upper);
    osqp_solve(&solver);
    signals->iterations = solver.info->iter;

    const int status = solver.info->status_val;
    const int ran_out = status == OSQP_SOLVED_INACCURATE || status == OSQP_MAX_ITER_REACHED;
    if (status != OSQP_SOLVED && !ran_out) {
        signals->status = INFEASIBLE; /* there is no iterate, so the last input is held */
        return;
    }
    signals->status = ran_out ? UNSOLVED : OPTIMAL;
    for (int i = 0; i < INPUTS; i++) {
        set_input(signals, i, solver.solution->x[i] * (input_upper[i] - input_lower[i]) / 2);
    }
}

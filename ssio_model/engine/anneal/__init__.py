"""Phase 2: the deterministic annealing of Velicheti, Srivastava and Salapaka (arXiv 2103.15628).

Each row i has a probability q_i of being selected. At falling temperatures T, Algorithm 1 minimises the free energy

    L = f(R) + T sum[q log q + (1 - q) log(1 - q)] + mu (sum q - r) + nu'(sum c_i q_i - kappa),  R = sum q_i x_i x_i'

over q and the free cells m. In the paper f is trace(R^-1); here it is any criterion. Numbers in brackets, throughout
this folder, are the paper's equations.

    In the paper                              In the code
    the n rows of X                           `Shortlist.atoms`, chosen in `shortlist`
    x_i                                       `Annealer._regressors`
    m, the missing values                     `Atoms.cells`
    q_i                                       `_State.q`
    xi_i = -log(q_i / (1 - q_i))              minus `_State.logits`
    f(R), the relaxed cost (6)                `_State.expansion.value`
    x_i' R^-2 x_i, the price of a row         f times `Expansion.prices`; divided by T it is `_State.drive`
    mu and nu                                 T times `_State.multipliers`; eta_l is exp(-nu_l / T)
    c_i, and a 1 for the size                 a column of `Gibbs.costs`
    r and kappa                               `Gibbs.low` and `Gibbs.high`, which are equal for an equality

    Algorithm 1                               `Annealer.run`, and at one temperature `Annealer._equilibrium`
    (13), the entropy H                       `Gibbs.entropy`
    (14) and (22), the free energy L          `_State.free_energy`
    (15) and (23), the update of q            `Gibbs.q`, brought to its fixed point by `Annealer._settle`
    (16) and (24), the updates of mu and eta  `Gibbs._scaling_update`, finished by `Gibbs._newton_update`
    (17), the slope of L in a cell            `backends.nlp.cell_problem`, which `cell_step` sets up and solves
    (18), the stationary value of a cell      not used: `cell_jumps` says why
    (19), the descent step in xi              `Annealer._newton_move`, which adds the curvature of f

`Gibbs` is in `relax.multipliers`, since a wide table is annealed as it is relaxed: see `relax.wide.descent`.
The last q is still fractional, and `engine.rounding` makes a design of it.
"""

"""The paper's method in continuous space. `exact/` has it on a lattice, as it was published.

In the paper                               Here
-----------------------------------------  --------------------------------------------------------------------
Algorithm 1, one iteration                 `solver.BellmanSolver.improve`, which `exploration.rounds` repeats
the least uncertain model                  `proof.transition_sets`, from the prior, the Lipschitz bound and data
the feasibility function G                 `networks.Networks.feasibility`
the membership classifier P                `networks.Networks.membership`; `membership` sets its threshold
the safety policy π                        `networks.Networks.policy`
the adversarial model                      `networks.Networks.adversary`
the Bellman equation that G has to meet    `bellman.BellmanOperator`, for the G that a `recipes.Recipe` defines
the four losses                            `training.losses`, on the pairs and targets of `training.targets`
the feasible zone                          `shield.Shield`
exploring that zone                        `frontier`

`lattice/` runs the same networks beside the exact solver. `recovery/` is our variant for models with parameters, in
which π is trained through the model. Opening a run imports no torch: `snapshot` evaluates the networks without it.
"""

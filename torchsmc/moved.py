"""Aliases for the module paths and names of earlier releases, which their pickles contain."""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED: dict[str, tuple[str, ...]] = {
    "_core": (),
    "_core.bound": ("model.adapter",),
    "_core.checks": ("tensors.checks",),
    "_core.context": ("tensors.context",),
    "_core.data": ("tensors.arrays", "data.series"),
    "_core.densities": ("distributions.densities",),
    "_core.draws": ("distributions.sampling",),
    "_core.gaussians": ("distributions.gaussians",),
    "_core.layout": ("data.signature",),
    "_core.linalg": ("tensors.linalg",),
    "_core.moments": ("tensors.moments",),
    "_core.private": ("tensors.torch_compat",),
    "_core.probing": ("model.analysis",),
    "_core.probing.numbers": ("model.analysis.independence_checks",),
    "_core.probing.shapes": ("model.analysis.shapes",),
    "_core.probing.trial": ("model.analysis.dry_run",),
    "_core.probing.watcher": ("model.analysis.passes",),
    "_core.progress": ("tensors.progress",),
    "_core.ranks": ("tensors.ranks",),
    "_core.series": ("data.series",),
    "_core.simulation": ("model.simulation",),
    "_core.streams": ("tensors.rng_streams",),
    "_core.supports": ("distributions.supports",),
    "_core.tree": ("tensors.pytree",),
    "_core.weights": ("tensors.weights",),
    "binding": (),
    "binding.bound": ("model.adapter",),
    "binding.guides": ("model.site_proposal",),
    "binding.joint": ("model.program_distribution",),
    "binding.law": ("model.method_output",),
    "binding.observed": ("model.observation_distribution",),
    "binding.parts": ("model.components",),
    "binding.simulation": ("model.simulation",),
    "binding.starts": ("model.initial_values",),
    "binding.units": ("model.locality",),
    "binding.witnesses": ("model.deferred_checks",),
    "compiler.backend": ("backends.inductor.torch_compat",),
    "compiler.columns": ("backends.inductor.columns",),
    "compiler.native": (),
    "compiler.native.events": ("compiler.ir.rules.reductions",),
    "compiler.native.formulas": ("compiler.ir.rules.elementwise",),
    "compiler.native.indexing": ("compiler.ir.rules.indexing",),
    "compiler.native.lowering": ("compiler.ir.lowering",),
    "compiler.native.matrices": ("compiler.ir.rules.factorizations",),
    "compiler.native.rules": ("compiler.ir.rules.tensor_ops",),
    "compiler.native.shadows": ("compiler.ir.scalarize",),
    "compiler.native.special": ("compiler.ir.rules.special",),
    "compiler.noise": ("backends.inductor.rng",),
    "compiler.program": ("backends.inductor.program",),
    "compiler.runner": ("backends.inductor.runner",),
    "data.blocks": ("data.partition",),
    "data.clock": ("data.step_index",),
    "data.layout": ("data.signature",),
    "data.named": ("data.named_observations",),
    "data.scripts": ("data.site_spec",),
    "engine.alarms": ("core.degeneracy",),
    "engine.backend": ("core.backend",),
    "engine.blockwise": ("core.block_step",),
    "engine.choice": ("engine.select",),
    "engine.eager": ("backends.eager",),
    "engine.forecasting": ("core.forecasting",),
    "engine.layouts": ("engine.signatures",),
    "engine.ledger": ("core.accumulator",),
    "engine.loop": ("core.time_loop",),
    "engine.move": ("core.move",),
    "engine.plan": ("core.config",),
    "engine.recipe": ("core.recipe",),
    "engine.record": ("core.summaries",),
    "engine.stage": ("core.stage",),
    "engine.step": ("core.step",),
    "engine.sweep": ("engine.prepared",),
    "filters.adapted": ("filters.fully_adapted",),
    "filters.approximate": ("filters.abc",),
    "filters.automatic": ("filters.laplace_proposal",),
    "filters.checkpoint": ("results.checkpoint",),
    "filters.coordinates": ("filters.laplace_coordinates",),
    "filters.driver": ("engine.run", "results.state"),
    "filters.ensemble": ("filters.ensemble_kalman",),
    "filters.forecast": ("results.forecast", "core.forecasting"),
    "filters.ledger": ("core.accumulator",),
    "filters.loop": ("core.time_loop", "core.step"),
    "filters.marginalised": ("filters.rao_blackwellized",),
    "filters.move": ("core.move", "core.stage"),
    "filters.record": ("core.summaries",),
    "filters.result": ("results.result", "results.frames"),
    "filters.simulators": ("filters.laplace_simulators",),
    "filters.state": ("results.state",),
    "gradients.anchors": ("gradients.support_checks",),
    "gradients.complete": ("gradients.complete_data",),
    "gradients.graphs": ("gradients.autograd_graph",),
    "gradients.guides": (),
    "gradients.noise": (),
    "gradients.scope": ("gradients.smoothed", "gradients.estimators"),
    "gradients.windows": ("gradients.truncation",),
    "laws": (),
    "laws.atoms": ("distributions.point_masses",),
    "laws.charts": ("distributions.reparam",),
    "laws.counts": ("distributions.counts",),
    "laws.curvature": ("distributions.curvature",),
    "laws.densities": ("distributions.densities",),
    "laws.draws": ("distributions.sampling",),
    "laws.ensembles": ("distributions.ensemble_update",),
    "laws.families": ("distributions.families",),
    "laws.gaussians": ("distributions.gaussians",),
    "laws.logs": ("distributions.counts",),
    "laws.ranges": ("distributions.validation",),
    "laws.scores": ("distributions.score_function",),
    "laws.supports": ("distributions.supports",),
    "laws.tapes": ("distributions.noise_replay",),
    "laws.terms": ("distributions.density_terms",),
    "laws.units": ("model.locality",),
    "laws.unused": ("distributions.safe_grad",),
    "learning.advice": ("learning.pmmh_sampler.tuning_advice",),
    "learning.blocks": ("learning.if2.block",),
    "learning.bookmarks": ("learning.bookmark_migration",),
    "learning.cloud": ("learning.smc2_sampler.theta_particles",),
    "learning.conditional": ("learning.gibbs_sampler.conditional_smc",),
    "learning.drawing": ("learning.mcmc_loop",),
    "learning.ensembles": ("learning.if2.ensemble",),
    "learning.gibbs": ("learning.bookmark_migration", "learning.gibbs_sampler.sampler"),
    "learning.halves": ("learning.gibbs_sampler.updates",),
    "learning.information": ("learning.observed_information",),
    "learning.intervals": ("learning.if2.mcap",),
    "learning.iterated": ("learning.if2.search",),
    "learning.joint": ("learning.bookmark_migration", "learning.pmmh_sampler.joint_mh"),
    "learning.marginal": ("learning.pmmh_sampler.sampler",),
    "learning.mixing": ("learning.mcmc.convergence",),
    "learning.panel": ("learning.bookmark_migration", "learning.pmmh_sampler.blocked_mh"),
    "learning.panel_warmup": ("learning.pmmh_sampler.blocked_warmup",),
    "learning.pooling": ("learning.if2.pooling",),
    "learning.posterior": ("learning.results",),
    "learning.profiles": ("learning.if2.profile",),
    "learning.proposals": ("learning.bookmark_migration", "learning.mcmc.proposals"),
    "learning.ranks": ("learning.distributed.ranks",),
    "learning.ridges": ("learning.bookmark_migration", "learning.pmmh_sampler.recentering"),
    "learning.rollcall": ("learning.distributed.heartbeat",),
    "learning.sequential": ("learning.smc2_sampler.sampler",),
    "learning.space": ("learning.parameter_space",),
    "learning.split": ("learning.bookmark_migration", "learning.pmmh_sampler.parameter_roles"),
    "learning.student": ("learning.bookmark_migration", "learning.mcmc.t_mixture"),
    "learning.swarm": ("learning.if2.perturbed_filter",),
    "learning.tracks": ("learning.pmmh_sampler.path_update",),
    "learning.verdict": ("learning.final_checks",),
    "learning.walk": ("learning.mcmc.random_walk",),
    "learning.walkers": ("learning.bookmark_migration", "learning.pmmh_sampler.chain_state"),
    "pyro.chain": ("pyro.pmmh",),
    "pyro.frozen": ("pyro.freeze_module",),
    "pyro.outside": ("pyro.detached_params",),
    "pyro.table": ("pyro.candidate_plate",),
    "pyro.tape": ("compiler.trace.replay",),
    "pyro.traced": ("pyro.traced_density",),
    "pyro.voice": ("pyro.repeated_warnings",),
    "resampling.adapting": ("resampling.fully_adapted",),
    "sample": ("results.sample",),
    "tensors.circles": ("tensors.circular",),
    "tensors.private": ("tensors.torch_compat",),
    "tensors.streams": ("tensors.rng_streams",),
    "tensors.transforms": ("tensors.func_transforms",),
    "tensors.paths": ("tensors.pytree",),
    "tensors.tree": ("tensors.pytree", "tensors.particles"),
    "tensors.turns": ("tensors.global_lock",),
}
"""Each old module, and the modules that hold its names today."""

RENAMED: dict[str, dict[str, str]] = {
    "core.stage": {"propose_blind": "propose_bootstrap"},
    "data.columns": {"Columns": "ColumnLabels"},
    "data.partition": {"Blocks": "BlockPartition"},
    "data.rounding": {"Trail": "PreviousRow"},
    "data.signature": {"Part": "TensorSpec", "Layout": "ModelSignature"},
    "data.site_spec": {"Script": "ProgramSpec", "Site": "SiteSpec", "Source": "OutputSpec"},
    "distributions.reparam": {"Anywhere": "UnknownSupport"},
    "filters.islands": {"_Islands": "_IslandSelector"},
    "filters.regularized": {"_Smooth": "_RegularizedSelector"},
    "filters.rejection": {"_Rejection": "_RejectionSelector"},
    "learning.bookmark_migration": {
        "ChainsBookmark": "OldChainsBookmark",
        "CloudBookmark": "OldCloudBookmark",
        "GibbsChains": "OldGibbsChains",
        "Joint": "OldJoint",
        "Panel": "OldPanel",
        "Proposals": "OldProposals",
        "Ridge": "OldRidge",
        "Split": "OldSplit",
        "Students": "OldStudents",
        "TunedWalk": "OldTunedWalk",
        "Tuner": "OldTuner",
        "Walkers": "OldWalkers",
    },
    "learning.fingerprint": {
        "Fingerprint": "learning.bookmark_migration.OldFingerprint",
        "_Probe": "learning.bookmark_migration.OldProbe",
    },
    "pyro.program": {"Program": "PyroProgram", "Density": "PyroJointDensity"},
}
"""For each of today's modules, the old names of its classes and functions, and their new names.

A new name that is in another module has that module's path in front.
"""

RETIRED = {
    *("_accept", "_adapted", "_draws_per_move", "_handles_gaps", "_lookahead", "_looks_ahead"),
    *("_methods", "_own", "_propose", "_token", "_visible", "_warned"),
}
"""Attributes that old pickles of filters hold, and that are dropped on loading."""


def old_names(module_name: str) -> Callable[[str], object]:
    """Return a `__getattr__` for a module that kept its path but has entries in `RENAMED`."""
    module = module_name.partition(".")[2]

    def look_up(name: str) -> object:
        if name not in RENAMED[module]:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        return _renamed_object(module, name)

    return look_up


def _renamed_object(module: str, old_name: str) -> object:
    other_module, _, new_name = RENAMED[module][old_name].rpartition(".")
    return getattr(importlib.import_module(f".{other_module or module}", __package__), new_name)


class _OldModuleImporter(MetaPathFinder, Loader):
    """Builds an old module on demand, from the contents of the modules that replaced it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package == __package__ and old in MOVED:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in reversed(MOVED[module.__name__.partition(".")[2]]):
            contents = vars(importlib.import_module(f".{new}", __package__))
            for name, value in contents.items():
                if not name.startswith("__"):
                    setattr(module, name, value)
            for old_name in RENAMED.get(new, {}):
                setattr(module, old_name, _renamed_object(new, old_name))


sys.meta_path.insert(0, _OldModuleImporter())

"""A structure is at home in torch: transforms, compiling, dtypes, pickling and bad rows."""

import copy
import functools
import pickle

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from tests.helpers import INF, NAN, close, leaves, mixed_box, randn
from tests.structures.conformance.agreement import slopes
from tests.structures.conformance.calls import CALLS
from tests.structures.conformance.form import Case, Form

M = 6  # one more than the dense quadrature takes, so that a structure's own solver runs


def log_likelihood(x, sigma):
    d = tm.MultivariateNormalBox(0.1, sigma)
    return d.log_cdf(x) + d.log_prob(x) + tm.dmnorm(x, None, sigma, given_ind=[1], log=True)


def members(c):
    d = c.normal()
    return d.log_cdf(c.x) + d.log_prob(c.x) + d.condition([1], c.x[..., :1]).entropy()


def seeded(f, *arguments, **options):
    torch.default_generator.manual_seed(1)
    return f(*arguments, **options)


class ActsAsAnOperator(Form):
    def inputs_for(self, call, *batch):
        return self.inputs(min(call.most, M), *batch)

    def test_forward_mode(self, call):
        f, inputs = functools.partial(self.run, call), self.inputs_for(call, 1)
        tangents = [randn(*t.shape) for t in inputs]
        value = seeded(f, *inputs)
        again, change = seeded(torch.func.jvp, f, tuple(t.detach() for t in inputs), (*tangents,))
        close(again, value)
        gradients = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        close(
            change.sum(), sum((g * t).sum() for g, t in zip(gradients, tangents, strict=True)), 1e-9
        )

    @pytest.mark.calls(where=lambda call: not call.draws)
    def test_vmap(self, call):
        """Over the first parameter alone."""
        x, mean, _, *rest = self.inputs_for(call)
        (first,) = leaves(self.parameters(len(x), 2)[0])

        def f(first):
            return self.run(call, x, mean, first, *rest)

        values = torch.func.vmap(f)(first), f(first)
        close(*values, 1e-10)
        close(*(slopes(value, [mean, first, *rest]) for value in values), 1e-9)

    @pytest.mark.calls(where=lambda call: not call.draws)
    def test_float32(self, call):
        single = leaves(*(t.float() for t in self.inputs_for(call)))
        double = leaves(*(t.double() for t in single))
        found, expected = self.run(call, *single), self.run(call, *double)
        assert found.dtype == torch.float32
        close(found, expected, 1e-4)
        close(slopes(found, single), slopes(expected, double), 1e-3)

    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
    def test_half_precision(self, dtype):
        half = leaves(*(t.to(dtype) for t in self.inputs(M, 2)))
        found = self.run(members, *half)
        assert found.dtype == slopes(found, half).dtype == dtype
        close(found, self.run(members, *(t.double() for t in half)), 4 * torch.finfo(dtype).eps)

    def test_an_empty_batch(self, call):
        inputs = self.inputs_for(call, 0)
        assert self.run(call, *inputs).shape[:-1] == (0,)

    def test_an_empty_batch_gives_a_shared_parameter_no_gradient(self):
        _, mean, *parameters = self.inputs(M)
        assert not slopes(self.run(members, randn(0, M), mean, *parameters), parameters).any()

    def test_the_meta_device(self):
        x, mean, first, *rest = self.inputs(M, 3)
        found = self.run(members, x, mean, first.to("meta"), *(t.to("meta") for t in rest))
        assert found.is_meta and found.shape == (3, 1)

    @pytest.mark.kernels
    def test_a_bad_row_in_the_kernels(self):
        for name in ("dmnorm", "pmnorm", "normal_censored"):
            if self.keyword in CALLS[name].keywords:
                for m in (3, 9):
                    self.check_bad_rows(CALLS[name], *self.inputs(m, 1))

    def test_a_bad_row(self, call):
        self.check_bad_rows(call, *self.inputs_for(call, 1))

    def check_bad_rows(self, call, x, mean, *parameters):
        good = seeded(self.run, call, x, mean, *(p.expand(2, *p.shape[1:]) for p in parameters))
        expected = slopes(good[0], [x, mean, *parameters])
        not_numbers = [(k, NAN, "NaN|finite|diagonal") for k in range(len(parameters))]
        for k, entry, message in [*not_numbers, *self.faults]:
            spoilt = parameters[k].detach().clone()
            spoilt.view(-1)[-1] = entry
            rows = [*parameters[:k], torch.cat([parameters[k], spoilt]), *parameters[k + 1 :]]
            with pytest.raises(ValueError, match=f"({message}).* row 1"):
                self.run(call, x, mean, *rows)
            if call.validates:
                found = seeded(self.run, call, x, mean, *rows, validate=False)
                assert found[1].isnan().any(), (k, entry)
                close(found[0], good[0])
                close(slopes(found[0], [x, mean, *parameters]), expected, 1e-9)

    def test_a_distribution_follows_its_parameters(self):
        x, mean, *parameters = (t.detach() for t in self.inputs(M))
        d = Case(self, x, mean, parameters).normal().marginalize([0, 1, 2])
        d.log_cdf(x[:3])
        for old, new in zip(parameters, self.parameters(M), strict=True):
            old.copy_(new)
        close(d.covariance_matrix, self.written_out(*parameters)[:3, :3])

    def test_pickles_and_copies(self):
        x, mean, *parameters = self.inputs(M, 2)
        d = Case(self, x, mean, parameters).normal()
        for each, at in ((d, x), (d.condition([1], [0.3]), x[:, 1:])):
            for again in (pickle.loads(pickle.dumps(each)), copy.deepcopy(each)):
                assert torch.equal(again.log_cdf(at), each.log_cdf(at))

    def test_it_is_a_pytree(self):
        x, parameters = randn(M), leaves(*self.parameters(M, 3))
        sigma = self.as_sigma(*parameters)
        assert torch.equal(tree_map(lambda leaf: leaf, sigma).dense(), sigma.dense())
        sigma = tree_map_only(float, lambda v: torch.full((3, M), v).double(), sigma)
        rows = torch.func.vmap(torch.func.grad(log_likelihood, 1), (None, 0))(x, sigma)
        assert type(rows) is type(sigma)
        own = tree_map(lambda leaf: leaves(leaf)[0], sigma)
        expected = torch.autograd.grad(log_likelihood(x, own).sum(), tree_leaves(own))
        for pair in zip(tree_leaves(rows), expected, strict=True):
            close(*pair)

    def test_compile_and_checkpoint(self):
        f, inputs = functools.partial(self.run, members), self.inputs(M, 2)
        expected = f(*inputs)
        gradient = slopes(expected, inputs)
        torch.compiler.reset()
        compiled = torch.compile(f, fullgraph=True, backend="aot_eager")
        for found in (compiled(*inputs), checkpoint(f, *inputs, use_reentrant=False)):
            close(found, expected)
            close(slopes(found, inputs), gradient)

    def test_export_takes_it_as_an_argument(self):
        class Likelihood(torch.nn.Module):
            def forward(self, x, sigma):
                return log_likelihood(x, sigma)

        x, _, *parameters = self.inputs(M, 2)
        sigma = self.as_sigma(*parameters)
        program = torch.export.export(Likelihood(), (x, sigma)).module()
        values = program(x, sigma), log_likelihood(x, sigma)
        close(*values)
        close(*(slopes(value, parameters, retain_graph=True) for value in values))

    @pytest.mark.kernels
    def test_the_same_bits(self):
        lower, upper = mixed_box(70, 20)
        lower[::9, 3:], upper[::9, 3:] = -INF, INF
        lower[1::9, :5] = upper[1::9, :5] = 0.3
        x, mean, *parameters = self.inputs(20)
        threads, results = torch.get_num_threads(), []
        try:
            for count in (1, 3):
                torch.set_num_threads(count)
                d = Case(self, x, mean, parameters).normal()
                value = d.box_prob(lower, upper) + d.log_prob(lower.clamp(-1))
                results.append(torch.cat([value, slopes(value, parameters)]))
        finally:
            torch.set_num_threads(threads)
        assert torch.equal(*results)
        for member in (d.log_box_prob, d.censored_log_prob):
            alone = torch.stack([member(lower[i], upper[i]) for i in range(11)])
            assert torch.equal(alone, member(lower, upper)[:11])

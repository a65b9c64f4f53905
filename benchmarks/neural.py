"""Five small attribute completion models in PyTorch, for `benchmarks.fusion`.

As in the paper's protocol, the graph networks see only the structure: each vertex has a learned
embedding, and the known vertices' values are the training targets.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

HIDDEN, EPOCHS, CHECK_EVERY = 64, 200, 5
CROSS_WEIGHT = 10  # in SAT, of giving back the other side


class Task(NamedTuple):
    arcs: Tensor  # 2 x arcs, both ways, without loops
    held: Tensor  # vertices x values; zero for all but the known
    known: Tensor


def _degree(target: Tensor, size: int, weight: Tensor | None = None) -> Tensor:
    weight = torch.ones(len(target)) if weight is None else weight
    return torch.zeros(size).index_add(0, target, weight).clamp(min=1e-9)


def _gather(rows: Tensor, arcs: Tensor, weight: Tensor) -> Tensor:
    return torch.zeros_like(rows).index_add(0, arcs[0], rows[arcs[1]] * weight[:, None])


class GraphNetwork(nn.Module):
    """Two layers of GCN, GAT or GraphSAGE, and a linear decoder."""

    def __init__(self, kind: str, task: Task) -> None:
        super().__init__()
        self.kind, (self.size, values) = kind, task.held.shape
        loops = torch.arange(self.size).repeat(2, 1)
        self.arcs = task.arcs if kind == "GraphSAGE" else torch.cat([task.arcs, loops], 1)
        self.embedding = nn.Parameter(0.1 * torch.randn(self.size, HIDDEN))
        self.others, self.own = (
            nn.ModuleList(nn.Linear(HIDDEN, HIDDEN) for _ in "12") for _ in "12"
        )
        self.attention = nn.Parameter(0.1 * torch.randn(2, 2, HIDDEN))
        self.decoder = nn.Linear(HIDDEN, values)

    def _weights(self, rows: Tensor, layer: int) -> Tensor:
        (target, source), degree = self.arcs, _degree(self.arcs[0], self.size)
        if self.kind == "GCN":
            return (degree[target] * degree[source]).rsqrt()
        if self.kind == "GraphSAGE":
            return 1 / degree[target]
        asks, offers = self.attention[layer] @ rows.T
        weight = functional.leaky_relu(asks[target] + offers[source], 0.2).clamp(max=20).exp()
        return weight / _degree(target, self.size, weight)[target]

    def forward(self) -> tuple[Tensor, Tensor]:
        """Logits, and a penalty."""
        return self.decoder(self.codes()), torch.zeros(())

    def codes(self) -> Tensor:
        rows: Tensor = self.embedding
        for layer in range(2):
            rows = functional.dropout(rows, 0.5, self.training)
            sent = self.others[layer](rows)
            heard = _gather(sent, self.arcs, self._weights(sent, layer))
            rows = functional.elu(
                heard + self.own[layer](rows) if self.kind == "GraphSAGE" else heard
            )
        return rows


class Autoencoder(nn.Module):
    """A VAE of the known vertices. Any other gets the mean code of its known neighbours."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, values = task, task.held.shape[1]
        self.encoder = nn.Sequential(
            nn.Linear(values, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * HIDDEN)
        )
        self.decoder = nn.Sequential(
            nn.Linear(HIDDEN, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, values)
        )

    def forward(self) -> tuple[Tensor, Tensor]:
        arcs, held, known = self.task
        mean, log_variance = self.encoder(held).chunk(2, dim=1)
        if self.training:
            code = mean + torch.randn_like(mean) * (log_variance / 2).exp()
            divergence = (mean**2 + log_variance.exp() - log_variance - 1)[known].sum(1).mean() / 2
            return self.decoder(code), divergence
        weight = known[arcs[1]].float()
        code = _gather(mean, arcs, weight / _degree(arcs[0], len(held), weight)[arcs[0]])
        return self.decoder(code), torch.zeros(())


def _balanced(logits: Tensor, truth: Tensor) -> Tensor:
    """Cross-entropy in which the few ones weigh as much as the zeros."""
    weight = truth.numel() / truth.sum() - 1
    return functional.binary_cross_entropy_with_logits(logits, truth, pos_weight=weight)


def _layers(first: int, last: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(first, HIDDEN), nn.ReLU(), nn.Dropout(0.5), nn.Linear(HIDDEN, last)
    )


class SAT(nn.Module):
    """The structure-attribute transformer (Chen et al., 2020).

    Attributes and structure are encoded apart, into one space. Either code must give back both.
    A discriminator draws both towards a Gaussian. Attributes are completed from the structure's.
    """

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, (size, values) = task, task.held.shape
        self.structure, self.attributes = GraphNetwork("GCN", task), _layers(values, HIDDEN)
        self.to_attributes, self.to_links = _layers(HIDDEN, values), _layers(HIDDEN, HIDDEN)
        self.links = torch.eye(size).index_put(tuple(task.arcs), torch.ones(()))
        # In a list, so that its parameters are not among the model's own.
        self.adversary = [
            judge := _layers(HIDDEN, 1),
            torch.optim.Adam(judge.parameters(), lr=0.005),
        ]

    def forward(self) -> tuple[Tensor, Tensor]:
        """Logits, and the whole loss."""
        _, held, known = self.task
        by_links = self.structure.codes()
        if not self.training:
            return self.to_attributes(by_links), torch.zeros(())
        by_values = self.attributes(held[known])
        everyone, some = self.to_links(by_links), self.to_links(by_values)
        own = _balanced(self.to_attributes(by_values), held[known])
        own += _balanced(everyone @ everyone.T, self.links)
        logits = self.to_attributes(by_links)
        cross = _balanced(logits[known], held[known])
        cross += _balanced(some @ some.T, self.links[known][:, known])
        return logits, own + CROSS_WEIGHT * cross + self._fooling(by_links) + self._fooling(
            by_values
        )

    def _fooling(self, codes: Tensor) -> Tensor:
        judge, optimiser = self.adversary
        optimiser.zero_grad()
        wrong = functional.softplus(-judge(torch.randn_like(codes))) + functional.softplus(
            judge(codes.detach())
        )
        wrong.mean().backward()
        optimiser.step()
        # The next step changes the weights in place, so this loss must use copies.
        frozen = {name: weights.detach().clone() for name, weights in judge.named_parameters()}
        return functional.softplus(-torch.func.functional_call(judge, frozen, codes)).mean()


def train(kind: str, task: Task, validate: Callable[[Tensor], float], seed: int) -> Tensor:
    """The probabilities from the epoch that did best on the validation vertices."""
    torch.manual_seed(seed)
    models: dict[str, Callable[[Task], nn.Module]] = {"VAE": Autoencoder, "SAT": SAT}
    model: nn.Module = models[kind](task) if kind in models else GraphNetwork(kind, task)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    best = -1.0, task.held
    for epoch in range(1, EPOCHS + 1):
        optimiser.zero_grad()
        logits, penalty = model.train()()
        errors = functional.binary_cross_entropy_with_logits(
            logits[task.known], task.held[task.known], reduction="sum"
        )
        (penalty if kind == "SAT" else errors / task.known.sum() + penalty).backward()
        optimiser.step()
        if epoch % CHECK_EVERY == 0:
            with torch.no_grad():
                chances = model.eval()()[0].sigmoid()
            best = max(best, (validate(chances), chances), key=lambda found: found[0])
    return best[1]

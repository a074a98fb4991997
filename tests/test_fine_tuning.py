"""Private parameters, and models from other libraries as they come."""

import copy

import pytest
import torch
import torch.nn.functional as F
import workers
from problems import Quadratic, close, mlp, stacked
from test_replicas import same_gradients
from torch import nn

import decentral_torch as dt

RING = dt.Topology.ring(4)


class Personal(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope, self.head = nn.Linear(3, 1, bias=False), nn.Linear(1, 1)
        self.head.weight.requires_grad_(False).fill_(1)

    def forward(self, x):
        return self.head(self.slope(x))


@pytest.mark.parametrize("algorithm", ["nids", "extra", "next"])
def test_private_intercepts_give_the_fixed_effects_fit(algorithm):
    x = torch.randn(4, 20, 3).double() + torch.randn(4, 1, 3).double() / 2
    y = x.sum(2, keepdim=True) + torch.arange(4).view(4, 1, 1) + torch.randn(4, 20, 1) / 10
    design = torch.cat([x.flatten(0, 1), torch.eye(4).repeat_interleave(20, 0)], 1)
    answer = torch.linalg.lstsq(design, y.flatten(0, 1)).solution.flatten()
    replicas = dt.Replicas(Personal().double(), 4)
    groups = [{"params": "head.*", "private": True}]
    optimizer = dt.DecentralizedOptimizer(
        replicas, RING, 0.1, algorithm=algorithm, param_groups=groups
    )
    for _ in range(700):
        optimizer.zero_grad()
        replicas.losses(F.mse_loss, x, y).sum().backward()
        optimizer.step()
    close(stacked(replicas)[:, :3], answer[:3].expand(4, 3), 1e-8)
    close(stacked(replicas)[:, 4], answer[3:], 1e-8)
    assert optimizer.traffic.bytes == optimizer.traffic.rounds * 8 * 3 * 8
    assert optimizer.consensus_error() < 1e-8
    close(optimizer.average_model().head.bias[0], answer[3:].mean(), 1e-8)


@pytest.mark.parametrize(
    ("kind", "options"), [(torch.optim.Adam, {}), (torch.optim.SGD, {"momentum": 0.9})]
)
def test_private_parameters_follow_the_plain_optimizer(kind, options):
    problem = Quadratic(4)
    ours, theirs = problem.models(), problem.models()
    groups = [{"params": "x", "private": True}]
    optimizer = dt.DecentralizedOptimizer(
        ours, RING, 0.05, optimizer_class=kind, param_groups=groups, **options
    )
    plain = kind([model.x for model in theirs], 0.05, **options)
    close(problem.run(ours, optimizer, 20), problem.run(theirs, plain, 20), 1e-12)
    assert (optimizer.traffic.bytes, optimizer.traffic.rounds) == (0, 0)


def test_a_state_cannot_make_a_private_group_public():
    private, public = (
        dt.DecentralizedOptimizer(
            Quadratic(4).models(), RING, 0.1, param_groups=[{"params": "x", "private": flag}]
        )
        for flag in (True, False)
    )
    with pytest.raises(ValueError, match="group 1 is private here"):
        private.load_state_dict(public.state_dict())


def own_heads(rank):
    import torch.distributed as dist

    torch.manual_seed(0)
    model = nn.Sequential(mlp(3, 4), nn.BatchNorm1d(4).double(), mlp(4, 2 + rank))
    groups = [{"params": ["1.*", "2.*"], "private": True, "lr": 0.1 * (1 + rank)}]
    optimizer = dt.DecentralizedOptimizer(model, dt.Topology.ring(2), 0.1, param_groups=groups)
    sent, isend, all_reduce = [], dist.isend, dist.all_reduce
    dist.isend = lambda t, *args: sent.append(t.numel() * t.is_floating_point()) or isend(t, *args)
    dist.all_reduce = lambda t, **options: sent.append(t.numel()) or all_reduce(t, **options)
    model(torch.randn(8, 3).double() + rank).sin().sum().backward()
    optimizer.step()
    average = optimizer.average_model()
    close(average[1:].state_dict(), model[1:].state_dict())
    return sum(sent), stacked([average[0]])


def test_private_layers_and_their_statistics_never_leave_the_process(tmp_path):
    (sent, first), (_, second) = workers.run(own_heads, 2, tmp_path)
    assert sent == 16 + (16 + 1)  # the step, and the average with its count
    close(first, second, 0)


def language_model(name):
    import peft
    import transformers as hub

    sizes = {"vocab_size": 300, "num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 16}
    if name == "t5":
        config = hub.T5Config(**sizes, d_ff=8, decoder_start_token_id=0, num_decoder_layers=1)
        return hub.T5ForConditionalGeneration(config)
    if name == "bert":
        return hub.BertForMaskedLM(hub.BertConfig(**sizes, intermediate_size=8))
    model = hub.LlamaForCausalLM(hub.LlamaConfig(**sizes, intermediate_size=8))
    if name == "llama":
        return model
    if name == "checkpointed":
        model.gradient_checkpointing_enable({"use_reentrant": False})
    config = peft.LoraConfig(r=2, init_lora_weights=False, use_dora=name == "dora")
    return peft.get_peft_model(model, config)


@pytest.mark.parametrize("name", ["llama", "bert", "t5", "lora", "dora", "checkpointed"])
def test_transformers_and_peft_models(name):
    model = language_model(name).train(name == "checkpointed")
    replicas, models = dt.Replicas(model, 4), [copy.deepcopy(model) for _ in range(4)]
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1)
    tokens = torch.randint(300, (4, 2, 6))
    output = replicas(input_ids=tokens, labels=tokens)
    theirs = [each(input_ids=rows, labels=rows) for each, rows in zip(models, tokens, strict=True)]
    assert type(output) is type(theirs[0])
    close(output.logits, torch.stack([each.logits for each in theirs]), 1e-5)
    (output.loss.sum() + sum(each.loss for each in theirs)).backward()
    same_gradients(replicas, models, 1e-4)
    optimizer.step()
    after = optimizer.average_model()(input_ids=tokens[0], labels=tokens[0]).loss
    assert after != theirs[0].loss
    assert after.isfinite()


def test_each_agents_cache_can_be_passed_back():
    replicas, tokens = dt.Replicas(language_model("llama").eval(), 4), torch.randint(300, (4, 2, 6))
    cache = replicas(tokens[..., :5]).past_key_values
    last = replicas(tokens[..., 5:], past_key_values=cache).logits
    close(last, replicas(tokens, return_dict=False)[0][:, :, 5:], 1e-5)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit", "test_efficientnet"])
def test_timm_models_with_a_frozen_backbone(name):
    import timm

    model = timm.create_model(name, num_classes=3, **({"img_size": 32} if "vit" in name else {}))
    model.requires_grad_(False).get_classifier().requires_grad_(True)
    replicas, models = dt.Replicas(model, 4), [copy.deepcopy(model) for _ in range(4)]
    x, y = torch.randn(4, 4, 3, 32, 32), torch.randint(3, (4, 4))
    replicas.losses(F.cross_entropy, x, y).sum().backward()
    sum(F.cross_entropy(each(x[i]), y[i]) for i, each in enumerate(models)).backward()
    same_gradients(replicas, models, 1e-4)
    largest = max(model.named_parameters(), key=lambda pair: pair[1].numel())[0]
    assert len({torch._C._data_address(each.get_parameter(largest)) for each in replicas}) == 1

"""Tiny models of real architectures, with random weights, and a call of each."""

from functools import partial

import torch
from extras import needs

TOKENS = torch.arange(1, 13).view(2, 6)
SIZES = {
    "hidden_size": 16,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
TEXT = SIZES | {"vocab_size": 24}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 8}
SEQUENCES = {
    "vocab_size": 24,
    "d_model": 16,
    "encoder_layers": 1,
    "decoder_layers": 1,
    "dropout": 0.0,
}
SEQUENCES |= {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("attention_heads", 2), ("ffn_dim", 32))
}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def wave(*shape):
    return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).square().sin().view(shape)


def by_transformers(kind, inputs, **options):
    model_class = getattr(needs("transformers"), kind)
    return model_class(model_class.config_class(**options)), lambda model: model(**inputs)[0]


def unet():
    model = needs("diffusers").UNet2DConditionModel(
        in_channels=2,
        out_channels=2,
        block_out_channels=(8,),
        down_block_types=("CrossAttnDownBlock2D",),
        up_block_types=("CrossAttnUpBlock2D",),
        layers_per_block=1,
        norm_num_groups=2,
        cross_attention_dim=8,
        attention_head_dim=2,
    )
    return model, lambda model: model(wave(1, 2, 4, 4), 3, wave(1, 3, 8)).sample


def autoencoder():
    model = needs("diffusers").AutoencoderKL(4, 4, block_out_channels=(8,), norm_num_groups=2)
    return model, lambda model: model(wave(1, 4, 4, 4)).sample


def vision_transformer():
    model = needs("torchvision").models.VisionTransformer(8, 4, 1, 2, 16, 32, num_classes=3)
    torch.nn.init.normal_(model.heads.head.weight)  # It starts at zero.
    return model, lambda model: model(wave(2, 3, 8, 8))


def swin():
    options = {"stochastic_depth_prob": 0.0, "num_classes": 3}
    model = needs("torchvision").models.SwinTransformer(
        [2, 2], 8, [1, 1], [1, 2], [2, 2], **options
    )
    return model, lambda model: model(wave(2, 3, 8, 8))


def convnext():
    models = needs("torchvision").models.convnext
    blocks = [models.CNBlockConfig(8, 16, 1), models.CNBlockConfig(16, None, 1)]
    model = models.ConvNeXt(blocks, layer_scale=1.0, num_classes=3)
    return model, lambda model: model(wave(2, 3, 16, 16))


WORDS, IMAGES = {"input_ids": TOKENS}, {"pixel_values": wave(2, 3, 16, 16)}
BOTH_SIDES = WORDS | {"decoder_input_ids": TOKENS}
SPECIAL = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
ARCHITECTURES = {
    "Llama": partial(by_transformers, "LlamaForCausalLM", WORDS, **DECODER),
    "Gemma 2": partial(by_transformers, "Gemma2ForCausalLM", WORDS, **DECODER),
    "GPT-2": partial(
        by_transformers,
        "GPT2LMHeadModel",
        WORDS,
        vocab_size=24,
        n_embd=16,
        n_layer=1,
        n_head=2,
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
        **SPECIAL,
    ),
    "Falcon": partial(by_transformers, "FalconForCausalLM", WORDS, **TEXT),
    "Mamba": partial(
        by_transformers,
        "MambaForCausalLM",
        WORDS,
        vocab_size=24,
        hidden_size=16,
        num_hidden_layers=1,
        state_size=4,
        time_step_rank=4,
    ),
    "BERT": partial(by_transformers, "BertForMaskedLM", WORDS, **TEXT, **NO_DROPOUT),
    "T5": partial(
        by_transformers,
        "T5ForConditionalGeneration",
        BOTH_SIDES,
        vocab_size=24,
        d_model=16,
        d_kv=4,
        d_ff=32,
        num_layers=1,
        num_heads=4,
        dropout_rate=0.0,
    ),
    "BART": partial(by_transformers, "BartForConditionalGeneration", BOTH_SIDES, **SEQUENCES),
    "Whisper": partial(
        by_transformers,
        "WhisperForConditionalGeneration",
        {"input_features": wave(2, 4, 8), "decoder_input_ids": TOKENS},
        num_mel_bins=4,
        max_source_positions=4,
        decoder_start_token_id=1,
        **SEQUENCES,
        **SPECIAL,
    ),
    "ViT": partial(
        by_transformers, "ViTForImageClassification", IMAGES, image_size=16, patch_size=8, **SIZES
    ),
    "BiT": partial(
        by_transformers,
        "BitForImageClassification",
        IMAGES,
        embedding_size=32,
        hidden_sizes=[32],
        depths=[1],
        num_groups=2,
    ),
    "UNet": unet,
    "autoencoder": autoencoder,
    "torchvision's ViT": vision_transformer,
    "Swin": swin,
    "ConvNeXt": convnext,
}

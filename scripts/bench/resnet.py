"""ResNet (He and others 2016) in plain PyTorch, to time optimizers on."""

from collections.abc import Sequence

from torch import Tensor, nn

_EXPANSION = 4


def _layer(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class _Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        outputs = _EXPANSION * width
        self.branch = nn.Sequential(
            _layer(inputs, width, 1),
            nn.ReLU(inplace=True),
            _layer(width, width, 3, stride),
            nn.ReLU(inplace=True),
            _layer(width, outputs, 1),
        )
        self.skip = nn.Identity() if inputs == outputs else _layer(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return (self.branch(x) + self.skip(x)).relu_()


def resnet(blocks: Sequence[int], width: int, classes: int) -> nn.Module:
    """`resnet((3, 4, 6, 3), 64, 1000)` is ResNet-50, of 25,557,032 weights."""
    layers, inputs = [_layer(3, width, 7, 2), nn.ReLU(inplace=True), nn.MaxPool2d(3, 2, 1)], width
    for stage, count in enumerate(blocks):
        for block in range(count):
            layers.append(_Bottleneck(inputs, width << stage, 2 if stage and not block else 1))
            inputs = _EXPANSION * width << stage
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, classes))

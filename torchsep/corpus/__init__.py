"""The batch runner behind `torchsep separate`."""

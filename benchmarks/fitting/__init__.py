"""Train the networks that torchsep ships, each by the script of its name."""

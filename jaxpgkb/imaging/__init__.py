"""The application to photographs and stacks: `deblur`, kernels, files and the command. The core never imports it."""

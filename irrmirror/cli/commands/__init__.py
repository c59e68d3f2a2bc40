"""One module for each command or group of commands, named after it.

A command reads its arguments, calls a lower layer, and prints. It imports that layer inside its
function, so that `--help` and the other commands do not wait for what they do not need. To add one,
write its module with an `app`, and list it in `irrmirror.cli.app`.

Those in `irrmirror.command_socket.COMMANDS` also run on a node's threads. They must take the
settings, the database and the node from `arguments`, and end only by returning or raising an error.
"""

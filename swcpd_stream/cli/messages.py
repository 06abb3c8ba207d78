"""What a command says on standard error: one line for each remark or mistake."""

import click

from swcpd_stream.text import nearest, printable


def say(message: str) -> None:
    click.echo(f"swcpd: {printable(message)}", err=True)


def describe_mistake(error: click.UsageError) -> str:
    """What was wrong with the command line, and the remedy."""
    if isinstance(error, click.NoSuchOption) and error.ctx:
        return _unknown_flag(error.option_name, error.ctx)
    message = error.format_message().removesuffix(".")
    remedy = f"; see `{error.ctx.command_path} --help`" if error.ctx else ""
    return message[0].lower() + message[1:] + remedy


def _unknown_flag(flag: str, context: click.Context) -> str:
    # The settings load NumPy, which must not happen before the process is prepared.
    from swcpd_stream.settings.options import OPTIONS

    if context.parent is None:
        return f"unknown flag {flag}; name a command first, or see `swcpd --help`"
    if flag in {"-X", *(option.flag for option in OPTIONS.values())}:
        return f"`{context.command_path}` does not take {flag}; leave it out"
    params = context.command.get_params(context)
    own = [name for param in params if isinstance(param, click.Option) for name in param.opts]
    return f"unknown flag {flag}; the nearest is {nearest(flag, own)}"

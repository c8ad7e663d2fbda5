from support.broker import Mosquitto, Proxy
from support.clients import Client, Pty
from support.daemon import Daemon
from support.receiver import ReceiverProcess


class Lab:
    """Makes real parts, and stops them after the test."""

    def __init__(self, directory, stack):
        self.directory, self._stack = directory, stack

    def keep(self, thing):
        self._stack.callback(thing.stop)
        return thing

    def broker(self, *lines, name="broker", start=True):
        broker = self.keep(Mosquitto(self.directory / name, *lines))
        return broker.start() if start else broker

    def proxy(self, broker, **options):
        return self.keep(Proxy(broker, **options))

    def client(self, broker, **options):
        return self.keep(Client(broker, **options))

    def daemon(self, broker, name="gw", **sections):
        daemon = self.keep(Daemon(self.directory / name, broker.url, node={"name": name}))
        return daemon.configure(**sections)

    def receiver(self, broker, name, *flags):
        return self.keep(ReceiverProcess(self.directory, broker.url, name, *flags))

    def store(self, broker, name, *flags):
        return self.receiver(broker, name, "--store", self.directory / f"{name}.store", *flags)

    def pty(self, name="tty"):
        return self.keep(Pty(self.directory / name))

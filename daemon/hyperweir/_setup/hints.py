"""What `setup` and `invite` ask the user to tell sensors, boards and other brokers."""

from collections.abc import Iterator

from hyperweir._config import Config
from hyperweir._setup import certificate, logins, own_broker, system
from hyperweir._setup.token import Token

_RENEWAL = f"delete {certificate.PATH}, and run `sudo hyperweir setup` again"


def addresses() -> str:
    """From elsewhere, the broker is named by a host that is in its certificate, if one is."""
    hosts = system.own_addresses()
    certified = [host for host in hosts if host in certificate.names()]
    url = system.tls_url((certified or hosts)[0], own_broker.tls_port())
    text = (
        f"On this board, the broker is {own_broker.local().url}. "
        f"From elsewhere it is {url}, with the certificate {certificate.PATH}."
    )
    if hosts[0] not in certified:
        text += f"\nThat certificate lacks the name {hosts[0]}. For one that has it, {_RENEWAL}."
    return text


def _is_outdated(token: Token) -> bool:
    """Whether its board may be using an address or a fingerprint that is no longer ours."""
    present = logins.new_token(token.name, token)
    hosts = {host for host in token.hosts if ":" not in host}  # IPv6 addresses change by the day
    return token[:-1] != present[:-1] or not hosts.issubset(present.hosts)


def _for_other_brokers(config: Config) -> Iterator[str]:
    shipped = (system.SHIPPED / "mosquitto.conf").read_text().splitlines()
    lines = [f"  {line}" for line in shipped if line and not line.startswith("#")]
    for broker in config.inputs().keys() - {config.mqtt.broker}:
        start = (
            f"While the gateway is down, {broker.url} must queue its readings. With its defaults, "
            "mosquitto keeps only 1,000, and none at QoS 0.\n"
            "Put these lines into its /etc/mosquitto/conf.d/hyperweir.conf, and restart it:"
        )
        yield "\n".join([start, *lines])


def after_setup(config: Config, has_another_certificate: bool) -> Iterator[str]:
    for source in logins.sensor_sources(config):
        path = logins.password_path(source.name, "sensor")
        yield f"Sensors log in as {source.name}, with the password in {path}.\n{addresses()}"
        if source.name == "tasmota" and certificate.has_rsa_key():
            yield "Tasmota trusts that certificate by its fingerprint, after `SetOption132 1`."
        elif source.name == "tasmota":
            yield f"Tasmota cannot use that certificate, as its key is not RSA: {_RENEWAL}."
    yield from _for_other_brokers(config)
    if has_another_certificate:
        yield "The certificate is new. Give it to each sensor and program that connects over TLS."
    for name, invitation in logins.invitations().items():
        if isinstance(invitation, Token) and _is_outdated(invitation):
            yield (
                f"{name} was told another address or certificate than this board has now. "
                f"If it is away, run `sudo hyperweir invite {name}`, and let it join again."
            )
    yield "To add a board, run `sudo hyperweir invite NAME`."

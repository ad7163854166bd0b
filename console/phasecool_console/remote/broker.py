"""One connection to an MQTT broker, through aiomqtt."""

import asyncio
import contextlib
import logging
import os
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Callable

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from phasecool.config import PASSWORD_VARIABLE, Mqtt
from phasecool.errors import InputError
from phasecool_console.remote.sieve import Sieve

_KEEPALIVE_S = 10
_TIMEOUT_S = 5.0
# A broker that knows only MQTT 3.1.1 may refuse version 5, or misread it and say nothing.
_VERSION_5_TIMEOUT_S = 2.0
# An MQTT 5 broker drops anything larger, instead of making this process read up to 256 MB.
_MOST_PACKET_BYTES = 1 << 20
_UNSUPPORTED_VERSION = 132
_BAD_LOGIN = (134, 135)

# What matters of the client's log becomes an event of the run.
_UNHEARD = logging.Logger("phasecool.mqtt", logging.CRITICAL)


class Broker:
    """Constructing it opens no connection, and raises InputError for a certificate that cannot be used."""

    def __init__(self, config: Mqtt, on_message: Callable[[aiomqtt.Message], None]) -> None:
        self._config, self._on_message = config, on_message
        self.label = f"the MQTT broker at {config.host}:{config.port}"
        self.hears_commands = False
        self._tls = _tls_context(config) if config.tls else None
        password = os.environ.get(PASSWORD_VARIABLE) if config.username else None
        # As bytes: given one that is not UTF-8, paho would raise an error that quotes it.
        self._password = None if password is None else os.fsencode(password)
        # The same for the whole run, so that the broker ends a half-dead connection when its successor comes.
        self._identifier = f"phasecool{secrets.token_hex(7)}"

    @property
    def exposes_password(self) -> bool:
        """Whether the password would cross a network unencrypted."""
        return bool(self._password) and not self._tls and self._config.host not in ("localhost", "127.0.0.1", "::1")

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[aiomqtt.Client]:
        """Connected and subscribed. Leaving by an exception cuts the line, so that the broker sends the will."""
        async with contextlib.AsyncExitStack() as stack:
            try:
                client = await stack.enter_async_context(self._session(is_version_5=True))
            except aiomqtt.MqttError as error:
                if getattr(error, "rc", None) != _UNSUPPORTED_VERSION and str(error) != "Operation timed out":
                    raise
                client = await stack.enter_async_context(self._session(is_version_5=False))
            yield client

    def explain(self, error: BaseException) -> str:
        """The cause of a failure, and its fix."""
        if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _BAD_LOGIN:
            return f"it refused the login. Check mqtt.username and {PASSWORD_VARIABLE}"
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return "its certificate is not trusted for this host. Check mqtt.ca_file and mqtt.host"
        return f"{str(error) or repr(error)}. Check that it is running, and mqtt.host, port and tls"

    @contextlib.asynccontextmanager
    async def _session(self, *, is_version_5: bool) -> AsyncIterator[aiomqtt.Client]:
        client = self._client(is_version_5)
        Sieve(self._config.prefix, is_version_5=is_version_5).attach(client._client)
        topics = [f"{self._config.prefix}/{topic}" for topic in ("command", "set/#", "alive")]
        try:
            await client.__aenter__()
            client.timeout = _TIMEOUT_S
            # At QoS 1 a broker queues a flood and drops its tail, where the stop is. Only MQTT 5 can mark a
            # retained message that is published while we listen.
            how = SubscribeOptions(qos=0, retainAsPublished=True) if is_version_5 else 0
            values = (f"{self._config.prefix}/log/#", SubscribeOptions(qos=0) if is_version_5 else 0)
            codes = await client.subscribe([*((topic, how) for topic in topics), values])  # type: ignore[arg-type]
            self.hears_commands = all(code == 0 for code in codes[:2])
            yield client
            await client.__aexit__(None, None, None)
        finally:
            _cut(client)

    def _client(self, is_version_5: bool) -> aiomqtt.Client:
        on_message = self._on_message

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """In a flood a queue would grow without limit, or with a limit lose the stop."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                on_message(message)

        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = _MOST_PACKET_BYTES
        return aiomqtt.Client(
            self._config.host,
            self._config.port,
            username=self._config.username,
            password=self._password,  # type: ignore[arg-type]
            identifier=self._identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if is_version_5 else aiomqtt.ProtocolVersion.V311,
            properties=properties if is_version_5 else None,
            will=aiomqtt.Will(f"{self._config.prefix}/alive", b"", qos=1, retain=True),
            tls_context=self._tls,
            queue_type=Unqueued,
            timeout=_VERSION_5_TIMEOUT_S if is_version_5 else _TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_UNHEARD,
        )


def _cut(client: aiomqtt.Client) -> None:
    """Close the socket with no goodbye. aiomqtt has no way to, and leaves it open after a failed handshake."""
    client._client._sock_close()
    if client._disconnected.done() and not client._disconnected.cancelled():
        client._disconnected.exception()  # or asyncio prints it as never retrieved


def _tls_context(config: Mqtt) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=config.ca_file)
    except ssl.SSLError:
        raise InputError(f"mqtt.ca_file: {config.ca_file} holds no certificate. Give one in PEM form.") from None
    except OSError as error:
        raise InputError(f"mqtt.ca_file: cannot read {config.ca_file}: {error.strerror}. Correct the path.") from None

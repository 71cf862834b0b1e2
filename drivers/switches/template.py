"""A dialect written wholly in the rig file, for a lab's own firmware.

Firmware echoes, prompts and chatters. So a line that has the form of no reply is passed over, while
one that has it must be the right one, at the right time.
"""

import re
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from drivers.array.wiring import PORTS_PER_SWITCH
from drivers.support.errors import HardwareError
from drivers.switches import patterns
from drivers.switches.codec import Codec, Move
from drivers.switches.line import LINE_END, QUIET_S, Line
from drivers.switches.settings import TemplateSettings

Fields = Mapping[str, int | str]
_MOST_PIPELINED_BYTES = 60  # an Arduino's serial buffer holds 64


class _Step(NamedTuple):
    """A command, the form of its reply, and what the reply must name as the command did."""

    command: str
    reply: str | None
    named: Fields


class Template(Codec):
    def __init__(self, line: Line, settings: TemplateSettings, verify: bool) -> None:
        self._line = line
        self._settings = settings
        self._verify = verify
        self._closed: frozenset[int] = frozenset()
        self._lists_ports = False  # it answers a query with a line per closed port, or with nothing
        self._sent: list[str] = []
        self._end = LINE_END
        if settings.prompt is not None:
            self._end = re.compile(
                rb"[\r\n]|(?<=" + re.escape(settings.prompt.strip().encode()) + b")"
            )

    def start(self, channels: Sequence[int]) -> set[int]:
        settings = self._settings
        self._closed, self._lists_ports, self.compound = frozenset(), False, False
        self._wait_for_boot()
        self._line.discard_until_quiet()
        queries = self._queries(channels[:1])
        if queries:
            self._get_into_step(queries[0])
        if settings.open_all is not None:
            self._run([_Step(settings.open_all, self._ack, {})])
        elif settings.open is not None:
            self._run(
                list(
                    {
                        s.command: s for s in (self._step(settings.open, c) for c in channels)
                    }.values()
                )
            )
        elif queries:
            self._closed = frozenset(self.carry_out(Move(asking=channels)) or ())
        if queries and self._ack and not self._lists_ports:
            self._try_pipelining(queries[0])
        return set(self._closed)

    def can_open(self, channel: int) -> bool:
        return self._settings.open is not None

    def carry_out(self, move: Move) -> set[int] | None:
        settings, steps = self._settings, []
        for channel in move.opening:
            self._closed -= {channel}
            steps.append(self._step(str(settings.open), channel))
        for channel in move.closing:
            self._closed = self.outcome(self._closed, Move(closing=[channel]), self._pole_of)
            steps.append(self._step(settings.close, channel))
        queries = self._queries(move.asking)
        replies = self._run(steps + queries)[len(steps) :]
        if not queries:
            return None
        answers = {query.command: reply for query, reply in zip(queries, replies, strict=True)}
        return {
            channel
            for channel in move.asking
            if any(
                self._says_closed(fields, channel)
                for fields in answers[patterns.fill(str(settings.query), channel)]
            )
        }

    @property
    def _ack(self) -> str | None:
        """With no other, the prompt shows that a command has been carried out."""
        return self._settings.ack or self._settings.prompt

    def _pole_of(self, channel: int) -> int:
        return channel // PORTS_PER_SWITCH if self._settings.one_port_per_switch else channel

    def _step(self, template: str, channel: int) -> _Step:
        bits = patterns.bits_for(self._closed, channel, self._settings.bit_per == "switch")
        named = patterns.names_of(channel)
        if not patterns.fields_of(template) & (patterns.PORT_FIELDS | {"bits"}):
            named = {name: named[name] for name in ("switch", "letter")}
        return _Step(patterns.fill(template, channel, bits=bits), self._ack, named)

    def _queries(self, channels: Sequence[int]) -> list[_Step]:
        query = self._settings.query
        if query is None or not self._verify:
            return []
        asked = patterns.fields_of(query)
        steps = (
            _Step(
                patterns.fill(query, channel),
                self._settings.state,
                {
                    name: value
                    for name, value in patterns.names_of(channel).items()
                    if name in asked
                },
            )
            for channel in channels
        )
        return list({step.command: step for step in steps}.values())

    def _says_closed(self, fields: Fields, channel: int) -> bool:
        if "channels" in fields:
            return channel in map(int, re.findall(r"\d+", str(fields["channels"])))
        if "closed" in fields:
            return fields["closed"] == 1
        if "bits" in fields:
            per_switch = self._settings.bit_per == "switch"
            is_set = bool(int(fields["bits"]) & patterns.bit_of(channel, per_switch))
            return is_set == (channel % PORTS_PER_SWITCH == 2) if per_switch else is_set
        return all(patterns.names_of(channel)[name] == value for name, value in fields.items())

    def _wait_for_boot(self) -> None:
        """Opening the port resets many Arduinos, which are deaf until they have started."""
        settings = self._settings
        if settings.banner is None:
            time.sleep(settings.boot_delay_s)
            return
        deadline = time.monotonic() + settings.boot_delay_s + self._line.timeout_s
        while (text := self._line.read(deadline)) is not None:
            if settings.banner in text:
                return
        # A board that did not reset sends no banner; its replies can still prove that it is there.
        if self._ack is None and settings.query is None:
            raise self._line.fault(f"the banner {settings.banner!r} did not come")

    def _get_into_step(self, query: _Step) -> None:
        """Firmware that latches each port by itself lists the closed ones, and so may be silent."""
        settings = self._settings
        state = patterns.fields_of(str(settings.state))
        self._lists_ports = settings.latches and state <= patterns.NAMING_FIELDS
        if self._lists_ports:
            self._run([query])
            return
        self._line.synchronise(
            query.command,
            lambda text: patterns.parse(_last_line(str(query.reply)), text) is not None,
            self._end,
        )

    def _try_pipelining(self, query: _Step) -> None:
        self.compound = True
        try:
            self._run([query, query])
        except HardwareError:
            self.compound = False
            self._get_into_step(query)

    def _run(self, steps: Sequence[_Step]) -> list[list[Fields]]:
        length = sum(len(step.command) + 2 for step in steps)
        together = self.compound and length <= _MOST_PIPELINED_BYTES
        replies = []
        for batch in [steps] if together else [[step] for step in steps]:
            self._refuse_surplus()
            self._sent = [*self._sent[-len(steps) :], *(step.command for step in batch)]
            self._line.send(*(step.command for step in batch))
            replies += [self._reply(step) for step in batch]
        self._line.wait_until_sent()
        return replies

    def _refuse_surplus(self) -> None:
        """Taken for the next command's reply, it would shift every later one."""
        forms = [_last_line(form) for form in (self._settings.ack, self._settings.state) if form]
        while (text := self._next_line(0.0)) is not None:
            if any(patterns.parse(form, text) is not None for form in forms):
                raise self._line.fault(f"it sent {text[:80]!r} unasked")

    def _reply(self, step: _Step) -> list[Fields]:
        if step.reply is None:
            return []
        if self._lists_ports and step.reply == self._settings.state:
            return self._listed(step)
        fields: dict[str, int | str] = {}
        deadline, heard = time.monotonic() + self._line.timeout_s, None
        for form in step.reply.strip().splitlines():
            while (text := self._next_line(deadline)) is not None:
                if (found := patterns.parse(form.strip(), text)) is not None:
                    break
                heard = text
            else:
                raise (
                    self._line.unexpected(step.command, heard)
                    if heard
                    else self._line.silent(step.command)
                )
            fields |= self._as_named(step, found, text)
        self._line.note_reply()
        return [fields]

    def _listed(self, step: _Step) -> list[Fields]:
        """The lines that come before it falls quiet. Only a port believed closed is waited for."""
        self._line.wait_until_sent()
        listed: list[Fields] = []
        deadline = time.monotonic() + self._line.timeout_s
        while True:
            until = (
                deadline
                if self._closed and not listed
                else min(deadline, time.monotonic() + QUIET_S)
            )
            if (text := self._next_line(until)) is None:
                return listed
            if (found := patterns.parse(str(step.reply), text)) is not None:
                listed.append(self._as_named(step, found, text))

    def _as_named(self, step: _Step, found: Fields, text: str) -> Fields:
        if any(found[name] != value for name, value in step.named.items() if name in found):
            raise self._line.unexpected(step.command, text)
        return found

    def _next_line(self, deadline: float) -> str | None:
        """The next that is no echo."""
        while (text := self._line.read(deadline, self._end)) is not None:
            if any(
                patterns.parse(c.replace("{", "{{").replace("}", "}}"), text) is not None
                for c in self._sent
                if c != self._settings.ack
            ):
                continue
            if self._settings.error is not None and self._settings.error in text:
                raise self._line.refused(text)
            return text
        return None


def _last_line(form: str) -> str:
    return form.strip().splitlines()[-1].strip()

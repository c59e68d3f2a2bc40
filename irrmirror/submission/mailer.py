"""Empties the outbox over SMTP. Mail that cannot be sent stays there, and delays nothing else."""

import logging
import smtplib
import threading
from datetime import UTC, datetime, timedelta

from irrmirror.errors import IrrmirrorError, printable
from irrmirror.net.client_tls import tls_context
from irrmirror.rpsl.objects import decode
from irrmirror.settings import Address, MailSettings
from irrmirror.store import outbox
from irrmirror.store.database import Database
from irrmirror.store.outbox import Letter
from irrmirror.submission.mail_reply import letter

logger = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1, 600
GIVE_UP_AFTER = timedelta(days=5)


class Mailer(threading.Thread):
    """The thread that sends the letters in the outbox, and tries again after a failure."""

    def __init__(self, database: Database, settings: MailSettings, server: Address) -> None:
        super().__init__(name="mailer", daemon=True)
        self._database = database
        self._settings = settings
        self._server = server
        self._tls = tls_context(settings.tls_ca) if settings.starttls else None
        self._wakeup = threading.Event()
        self._stopping = threading.Event()

    def wake(self) -> None:
        """Make the thread look at the outbox, where there may be new letters."""
        self._wakeup.set()

    def stop(self) -> None:
        self._stopping.set()
        self._wakeup.set()

    def run(self) -> None:
        pause = FIRST_PAUSE_SECONDS
        while not self._stopping.is_set():
            self._wakeup.clear()
            try:
                deferred = self._send_all()
            except (OSError, IrrmirrorError) as error:  # SMTP's errors are OSErrors
                logger.warning(
                    "mail through %s is delayed: %s", self._server, printable(str(error))
                )
                self._stopping.wait(pause)
                pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
            else:
                pause = FIRST_PAUSE_SECONDS
                self._wakeup.wait(60 if deferred else LONGEST_PAUSE_SECONDS)

    def _send_all(self) -> int:
        """Try to send every letter. Return how many the server has refused for the time being."""
        with self._database.writing() as connection:
            if lost := outbox.give_up_older_than(connection, GIVE_UP_AFTER):
                logger.error(
                    "%d notifications are given up after %d days", lost, GIVE_UP_AFTER.days
                )
        deferred = last_id = 0
        while not self._stopping.is_set():
            with self._database.writing() as connection:
                letters = outbox.after(connection, last_id, 50)
            if not letters:
                break
            with self._connect() as smtp:
                for letter_id, queued in letters.items():
                    last_id = letter_id
                    if self._send(smtp, queued):
                        with self._database.writing() as connection:
                            outbox.remove(connection, letter_id)
                    else:
                        deferred += 1
        return deferred

    def _connect(self) -> smtplib.SMTP:
        settings = self._settings
        greeting = settings.sender.rpartition("@")[2]
        smtp = smtplib.SMTP(self._server.host, self._server.port, greeting, timeout=60)
        try:
            if self._tls:
                smtp.starttls(context=self._tls)
            if settings.username and settings.password:
                smtp.login(settings.username, settings.password.get_secret_value())
        except BaseException:
            smtp.close()
            raise
        return smtp

    def _send(self, smtp: smtplib.SMTP, queued: Letter) -> bool:
        """Send one letter. Return whether it can leave the outbox: sent, or failed for good."""
        try:
            message = letter(self._settings, queued.subject, decode(queued.body), datetime.now(UTC))
            message["To"] = queued.recipient
            message.as_bytes()
        except Exception as error:  # the email package raises all kinds; none may block the outbox
            logger.error("mail for %s cannot be written: %r", printable(queued.recipient), error)
            return True
        try:
            smtp.send_message(message, self._settings.sender, [queued.recipient])
        except smtplib.SMTPRecipientsRefused as error:
            code = error.recipients[queued.recipient][0]
        except smtplib.SMTPDataError as error:
            code = error.smtp_code
        else:
            return True
        logger.warning("%s answered %d to mail for %s", self._server, code, queued.recipient)
        return code >= 500

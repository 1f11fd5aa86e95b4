"""Why a database could not be used. Drivers have no common codes for this, so it is told from their words."""

import re

_SSL_MODES = "disable, allow, prefer, require, verify-ca or verify-full"
# The first that matches holds. PostgreSQL may report two attempts, with SSL and without, so the order matters.
_CAUSES = {
    r"invalid sslmode value": f"has an sslmode that does not exist. Set it to {_SSL_MODES}",
    r"invalid (connection option|\w+ value)|bad value for|unexpected keyword|invalid literal for"
    r"|unrecognized configuration parameter|invalid command-line argument": (
        "has a setting that its driver or its server does not take. Correct what follows the ? in that variable"
    ),
    r"no password supplied": "asks for a password, and none is given. Add it to that variable, as user:password@",
    r"authentication failed|access denied for user(?!.* to database)|ORA-01017|role .*does not exist": (
        "refused the user name or the password. Correct them in that variable"
    ),
    r"permission denied for database|access denied.* to database|not permitted to log in|ORA-01045|ORA-28000": (
        "does not let this account in. Ask its administrator for the right to connect"
    ),
    r"database .*does not exist|unknown database|unable to open database|not a database|ORA-125(05|14)|DPY-600[13]": (
        "does not exist, or cannot be opened. Check its name in that variable"
    ),
    r"too many (clients|connections)|connection slots are reserved": (
        "has no connection free. Try again later, or ask its administrator"
    ),
    r"system is (starting up|shutting down|in recovery)|not (yet |currently )?accepting connections": (
        "is taking no connections at present. Try again later, or ask its administrator"
    ),
    r"does not support SSL|SSL is required but": (
        "offers no SSL, which the address demands. Have SSL turned on there, or lower sslmode if your rules allow it"
    ),
    r"certificate|private key": (
        "could not be reached securely, since a certificate is missing or does not match. "
        "Check sslmode, sslrootcert and any other SSL settings in that variable"
    ),
    r"pg_hba.*SSL encryption|not allowed to connect": (
        "has no rule that admits this user from this machine. Check sslmode in that variable, or ask its administrator"
    ),
    r"pg_hba|insecure transport": (
        "has no rule that admits this user from this machine without SSL. "
        "Try sslmode=require in that variable, or ask its administrator"
    ),
    r"closed the connection|connection reset|lost connection|EOF detected|DPY-4011": (
        "dropped the connection while it was being set up. Try again, and check any proxy or tunnel on the way"
    ),
    r"translate host name|resolve host|name or service not known|name resolution|getaddrinfo|nodename nor": (
        "is on a host whose name is not known. Check the host in that variable"
    ),
    r"timeout expired|timed out": (
        "did not answer in time. Check the host and port in that variable, and any firewall on the way"
    ),
    r"refused|no route to host|unreachable|no such file|is the server running|can't connect to|DPY-6005": (
        "cannot be reached. Check that the server is running, and the host and port in that variable"
    ),
}
# Drivers put names in quotes, and may add what the address does not hold, such as the host's IP address.
_NAMES = re.compile(r"""(?<!\w)("[^"]*"|'[^']*'|«[^»]*»|»[^«]*«)""")
_PLACES = re.compile(r"(?i)\b\d{1,3}(\.\d{1,3}){3}\b|[\da-f]*:[\da-f]*:[\da-f:]+|(?<=port[ =])\d+|(?<!\w)/\S+")


def cause_of(said: str) -> str | None:
    """For a connection that could not be made. A name such as "certificates" must not pass for a cause."""
    said = _NAMES.sub("…", said)
    return next((words for signs, words in _CAUSES.items() if re.search(signs, said, re.IGNORECASE)), None)


def without_names(said: str) -> str:
    return _PLACES.sub("…", _NAMES.sub("…", said))

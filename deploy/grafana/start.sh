#!/bin/sh
# Sets Grafana's logins from .env, then runs its arguments. `admin` never has the default password.
set -eu

refuse() {
    echo "error: $1" >&2
    exit 2
}

if [ -n "${CSTR_HIL_GRAFANA_PASSWORD:-}" ]; then
    [ "${#CSTR_HIL_GRAFANA_PASSWORD}" -ge 8 ] ||
        refuse "CSTR_HIL_GRAFANA_PASSWORD must have at least 8 characters"
    GF_SECURITY_ADMIN_PASSWORD=$CSTR_HIL_GRAFANA_PASSWORD
    GF_AUTH_ANONYMOUS_ENABLED=false
else
    case "${CSTR_HIL_HOST:-},${CSTR_HIL_ALLOW_INSECURE:-}" in
        127.* | ::1,* | "[::1]",* | *,true) ;;
        *) refuse "CSTR_HIL_HOST lets other machines see Grafana: set CSTR_HIL_GRAFANA_PASSWORD in .env, or accept that with CSTR_HIL_ALLOW_INSECURE=true" ;;
    esac
    # Everyone may look, and nobody knows this password.
    GF_SECURITY_ADMIN_PASSWORD=$(head -c 24 /dev/urandom | base64)
    [ -n "$GF_SECURITY_ADMIN_PASSWORD" ] || refuse "cannot make a password for Grafana"
    GF_AUTH_ANONYMOUS_ENABLED=true
fi
export GF_SECURITY_ADMIN_PASSWORD GF_AUTH_ANONYMOUS_ENABLED GF_AUTH_ANONYMOUS_ORG_ROLE=Viewer
exec "$@"

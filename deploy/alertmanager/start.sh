#!/bin/sh
# Writes Alertmanager's configuration from .env, then runs its arguments with that file.
# Alertmanager itself reads no environment variables, and refuses a receiver with no address.
set -eu

webhook=${CSTR_HIL_ALERT_WEBHOOK:-}
to=${CSTR_HIL_ALERT_MAIL_TO:-}
server=${CSTR_HIL_ALERT_MAIL_SERVER:-}
tls=${CSTR_HIL_ALERT_MAIL_TLS:-true}

refuse() {
    echo "error: $1" >&2
    exit 2
}

# As a YAML string, in which only the quote itself has a special meaning.
quoted() {
    printf "'%s'" "$(printf %s "$1" | sed "s/'/''/g")"
}

case "$webhook" in
    "" | http://?* | https://?*) ;;
    *) refuse "CSTR_HIL_ALERT_WEBHOOK must begin with http:// or https://" ;;
esac
if [ -n "$to$server" ]; then
    case "$to" in
        *?@?*) ;;
        *) refuse "mail needs an address to go to: set CSTR_HIL_ALERT_MAIL_TO in .env" ;;
    esac
    case "$server" in
        *://*) refuse "write CSTR_HIL_ALERT_MAIL_SERVER with no scheme, as in smtp.example.org:587" ;;
        ?*:[0-9]*) ;;
        *) refuse "mail needs a server and its port: set CSTR_HIL_ALERT_MAIL_SERVER in .env, as in smtp.example.org:587" ;;
    esac
    case "$tls" in
        true | false) ;;
        *) refuse "CSTR_HIL_ALERT_MAIL_TLS must be true or false" ;;
    esac
elif [ -z "$webhook" ]; then
    echo "warning: alerts reach nobody. Set CSTR_HIL_ALERT_MAIL_TO or CSTR_HIL_ALERT_WEBHOOK in .env." >&2
fi

config=${TMPDIR:-/tmp}/alertmanager.yml
umask 077 # it holds the password
cat >"$config" <<YAML
templates: [$(quoted "$(cd "$(dirname "$0")" && pwd)/mail.tmpl")]
# One fault raises several alerts, so all of them go in one message.
route:
  receiver: person
  group_wait: 10s
  group_interval: 1m
  repeat_interval: 4h
receivers:
  - name: person
YAML
[ -z "$webhook" ] || cat >>"$config" <<YAML
    webhook_configs:
      - url: $(quoted "$webhook")
YAML
[ -z "$to" ] || cat >>"$config" <<YAML
    email_configs:
      - to: $(quoted "$to")
        from: $(quoted "${CSTR_HIL_ALERT_MAIL_FROM:-${to%%,*}}")
        smarthost: $(quoted "$server")
        auth_username: $(quoted "${CSTR_HIL_ALERT_MAIL_USER:-}")
        auth_password: $(quoted "${CSTR_HIL_ALERT_MAIL_PASSWORD:-}")
        require_tls: $tls
        send_resolved: true
        headers: { Subject: '{{ template "cstr-hil.subject" . }}' }
        text: '{{ template "cstr-hil.text" . }}'
        html: ''
YAML
exec "$@" --config.file="$config"

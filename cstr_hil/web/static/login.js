// The login box.

import { forgetLogin, request, setLogin } from "./api.js";
import { Refusal } from "./controls.js";
import { h } from "./dom.js";

/** Calls `done` once the controller has taken the login. Unless `required`, it can be closed. */
export function askForLogin(required, done) {
  const refusal = new Refusal();
  const user = h("input", { autocomplete: "username", autocapitalize: "none", required: "" });
  const password = h("input", { type: "password", autocomplete: "current-password", required: "" });
  let taken = false;

  async function onsubmit(event) {
    event.preventDefault();
    setLogin(user.value.trim(), password.value);
    taken = await refusal.attempt(() => request("service"));
    if (taken) return dialog.close();
    forgetLogin();
    password.select();
  }
  function onclose() {
    if (required && !taken) return dialog.showModal();
    dialog.remove();
    if (taken) done();
  }
  const cancel =
    !required && h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h(
    "form.login",
    { onsubmit },
    h("h1", {}, "Log in to cstr-hil"),
    h("label", {}, "User", user),
    h("label", {}, "Password", password),
    refusal.element,
    h("div.buttons", {}, cancel, h("button", {}, "Log in")),
  );
  const dialog = h("dialog", { "aria-label": "Log in", onclose }, form);
  document.body.append(dialog);
  dialog.showModal();
}

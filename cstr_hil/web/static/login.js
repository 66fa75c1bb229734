// The login box, and logging out of every tab at once.

import { forgetLogin, logIn } from "./api.js";
import { h, setText } from "./dom.js";

const otherTabs = new BroadcastChannel("cstr-hil-logout");
let asking = null; // what the one open box is for

/** Calls `done` after a logout in any tab of this browser. Gives the way to log out. */
export function watchLogouts(done) {
  function leave() {
    if (forgetLogin()) done();
  }
  otherTabs.addEventListener("message", leave);
  // A page that comes back by the Back button may have missed the word.
  addEventListener("pageshow", (event) => event.persisted && leave());
  return () => {
    otherTabs.postMessage("log out");
    leave();
  };
}

/**
 * Calls `done` once a login has been taken. The controller's is `required`. The plant's is not,
 * so that box can be closed.
 */
export function askForLogin(required, done) {
  const isOpen = asking !== null;
  asking = { required: required || asking?.required, done };
  if (isOpen) return;
  const refusal = h("p.refusal", { role: "alert" });
  const user = h("input", { autocomplete: "username", autocapitalize: "none", required: "" });
  const password = h("input", { type: "password", autocomplete: "current-password", required: "" });
  let taken = false;

  async function onsubmit(event) {
    event.preventDefault();
    setText(refusal, "");
    try {
      await logIn(user.value.trim(), password.value, asking.required ? "" : "plant/");
      taken = true;
      dialog.close();
    } catch (error) {
      setText(refusal, `Not logged in: ${error.message}`);
      password.select();
    }
  }
  function onclose() {
    if (asking.required && !taken) return dialog.showModal();
    const answered = asking;
    asking = null;
    dialog.remove();
    if (taken) answered.done();
  }
  const cancel =
    !required && h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h(
    "form.login",
    { onsubmit, oninput: () => setText(refusal, "") },
    h("h1", {}, required ? "Log in to cstr-hil" : "Log in to the plant"),
    h("label", {}, "User", user),
    h("label", {}, "Password", password),
    h("div.buttons", {}, cancel, h("button", {}, "Log in")),
    refusal,
  );
  const dialog = h("dialog", { "aria-label": "Log in", onclose }, form);
  document.body.append(dialog);
  dialog.showModal();
}

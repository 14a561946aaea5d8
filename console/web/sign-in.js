// The view for someone who is not signed in.

import { signIn } from "./api.js";
import { field } from "./dialogs.js";
import { fill, h, messageOf, prose } from "./dom.js";
import { heading, refresh } from "./routes.js";

/** @param {string} reason */
export function signInView(reason) {
  const error = h("p", { class: "error", role: "alert" }, prose(reason));
  const form = h(
    "form",
    { method: "post" },
    field("Access key", { name: "id", required: true, autocomplete: "username" }),
    field("Secret key", { name: "secret", required: true, type: "password", autocomplete: "current-password" }),
    error,
    h("button", { class: "primary" }, "Sign in"),
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const data = new FormData(form);
    try {
      await signIn({ access_key: String(data.get("id")), secret_key: String(data.get("secret")) });
      refresh();
    } catch (cause) {
      fill(error, prose(messageOf(cause)));
    }
  });
  const advice =
    "If this is your DataCube, open the address that `datacube console` printed last. Otherwise, ask its owner for an access key.";
  return h("section", { class: "sign-in" }, heading("Sign in"), h("p", {}, prose(advice)), form);
}

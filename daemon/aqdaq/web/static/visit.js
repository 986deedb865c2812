// The Visit page: the live card of the checks page, and dialogs that start the routines.

import "./checks.js";
import "./prefill.js";

// A saved form reloads the page, and what to do next is then at its top.
history.scrollRestoration = "manual";

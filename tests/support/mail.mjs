// Reading mail, wherever it was delivered.
import PostalMime from "postal-mime";
import { reader } from "./wait.mjs";

const CODE = /\b[A-Z]{4}-[A-Z]{4}\b/;

/** `list` gives the messages so far, oldest first, each as `{raw}` with whatever else is known. */
export function mailbox(list) {
  const all = async () => Promise.all((await list()).map(parse));
  const next = reader(all);
  const nextFor = (what, email, matches) =>
    next(`${what} to ${email}`, (mail) => mail.to.includes(email) && matches(mail));
  return {
    all,
    /** Waits for an unread email: `{from, to, subject, text, html, headers, code, raw}`. */
    next: (email, subject = /^/) =>
      nextFor(`a mail matching ${subject}`, email, (mail) => subject.test(mail.subject)),
    /** Waits for an unread email with a code, and gives the code. */
    nextCode: async (email) => (await nextFor("a code", email, (mail) => mail.code)).code,
  };
}

async function parse(delivery) {
  const { from, to = [], subject = "", text, html, headers } = await PostalMime.parse(delivery.raw);
  return {
    ...delivery,
    from,
    to: to.map(({ address: email }) => email),
    subject,
    text,
    html,
    headers,
    code: subject.match(CODE)?.[0],
  };
}

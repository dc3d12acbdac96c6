export default async function handler(request, response) {
  await response.revalidate(request.body.path);
  response.send("done");
}
